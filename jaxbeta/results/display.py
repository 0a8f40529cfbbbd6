"""A fit as it prints in a terminal and in a notebook."""

import html

import pandas as pd

_ROWS = 20
_NUMBER = "{:.4g}".format


def as_text(headlines: list[str], summary: pd.DataFrame) -> str:
    """The headlines above the top of the summary."""
    table, rest = _top(summary)
    return "\n".join([*headlines, "", table.to_string(float_format=_NUMBER, index_names=False), rest]).rstrip()


def as_html(headlines: list[str], summary: pd.DataFrame) -> str:
    """The same as HTML, in which names stay text."""
    table, rest = _top(summary)
    lines = "<br>".join(map(html.escape, headlines))
    return f"<div><p>{lines}</p>{table.to_html(float_format=_NUMBER, index_names=False, border=0)}<p>{rest}</p></div>"


def _top(summary: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    more = len(summary) - _ROWS
    rest = f"… and {more:,} more rows in summary()" if more > 0 else ""
    return summary.head(_ROWS).drop(columns=["ess_tail", "mcse"], errors="ignore"), rest
