"""From a panel's cells to proportions: bad cells, percent, the range, and values on the bounds."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.data import BoundaryError
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import roles, words
from jaxbeta.data.parsing.panel import Panel
from jaxbeta.data.parsing.text import counted, quoted
from jaxbeta.errors import InputError

Values = Float[np.ndarray, "time series"]

PROPORTION, PERCENT = (0.0, 1.0), (0.0, 100.0)
_LEAST_SHARE_ABOVE_ONE = 0.25
_JUMP_OF_SCALE = 20
_LARGEST_NUDGE = 0.005
_NOT_RATES = f"Read levels with {option('support', 'real')}, and counts with their --trials"
_EITHER = f"Give {option('bounds', PERCENT)} for percent, or {option('bounds', PROPORTION)} for proportions"


class Kindred(NamedTuple):
    """The values of one kind with those selected, themselves included, and whether their rows add up to 100."""

    values: np.ndarray
    are_shares: bool


def numbers_of(panel: Panel, reading: Reading) -> Values:
    """The values as they were written. Every cell must be a number or a mark for none."""
    values, kinds = panel.numbers.values(panel.cells), panel.numbers.kinds(panel.cells)
    bad = (kinds == "text") | np.isinf(values)
    if bad.any():
        cell = str(panel.cells[bad][0])
        raise InputError(
            f"{quoted([cell])} is not a finite number, in {panel.first(bad)}"
            + (f"; {bad.sum()} cells are like it" if bad.sum() > 1 else "")
            + f". Correct it, or take it as missing with {option('missing', cell[:60])}."
        )
    if (marks := panel.cells[kinds == "mark"]).size:
        reading.note(f"Read {counted(marks.size, 'cell')} marked {quoted(pd.unique(marks), 4)} as missing.")
    if (flagged := panel.cells[kinds == "flagged"]).size:
        reading.note(f"Dropped the flags from {counted(flagged.size, 'value')}, such as {flagged[0]!r}.")
    return values


def guess_bounds(panel: Panel, values: Values, kindred: Kindred, reading: Reading) -> tuple[float, float]:
    """Percent or proportions, as the whole table suggests."""
    columns = panel.columns(list(range(len(panel.names))))
    if roles.named_otherwise(columns).all() and not ((values > 100).any() or words.spells_percent(panel.table.title)):
        raise InputError(
            f"By its name, {quoted(panel.names, 1)} holds counts, ranks or levels, and not rates. {_NOT_RATES}; "
            f"or give {option('bounds', PERCENT)} if they are percent."
        )
    has_sign = panel.numbers.kinds(panel.cells) == "percent"
    signed = has_sign.any(axis=0)
    seen = np.isfinite(values).any(axis=0)
    said = signed | [words.mentions_percent(panel.about(at) + panel.table.title) for at in range(len(signed))]
    above = values > 1
    if signed.any() and has_sign[np.isfinite(values)].all():
        reading.note("Read the values as percent, by their % signs.")
        return PERCENT
    if kindred.are_shares:
        reading.note("Read the values as percent, since their rows add up to 100.")
        return PERCENT
    hinted, surrounded = bool(seen.any() and said[seen].all()), _look_like_percent(kindred.values)
    if not above.any():
        if not (hinted or surrounded or signed.any()):
            return PROPORTION
        if reading.percent_format and not surrounded and not signed.any():
            reading.note("Read the values as proportions, which the workbook shows as percent.")
            return PROPORTION
        if not (hinted and surrounded):
            reason = "other values in the table are" if surrounded else "the table speaks of percent"
            raise InputError(f"No selected value is above 1, but {reason}. {_EITHER}.")
    elif not (_look_like_percent(values) or hinted or surrounded):
        raise InputError(
            f"Most values look like proportions, but {counted(above.sum(), 'value')} of {np.isfinite(values).sum()} "
            f"went above 1, first {values[above][0]:g} in {panel.first(above)}. Correct that, or mark it with "
            f"--missing, or give {option('bounds', PERCENT)} if all are percent."
        )
    if not (values > 100).any():
        _check_one_scale(panel, values, said)
    reading.note("Read the values as percent; --bounds sets another scale.")
    return PERCENT


def _look_like_percent(values: np.ndarray) -> bool:
    above, count = (values > 1).sum(), np.isfinite(values).sum()
    return bool(above >= max(min(count, 2), 1) and above >= _LEAST_SHARE_ABOVE_ONE * count)


def _check_one_scale(panel: Panel, values: Values, said: np.ndarray) -> None:
    """Proportions among percentages: a whole series of them, or a series in two clusters a hundredfold apart."""
    small, large = (values > 0) & (values < 1), values > 1
    apart = np.where(large, values, np.inf).min(axis=0) > _JUMP_OF_SCALE * np.where(small, values, 0).max(axis=0)
    split = small & apart & large.any(axis=0)
    # Among many countries' percentages, a few may well have grown from nearly nothing.
    if split.any() and not (panel.long and said.all() and split.any(axis=0).mean() < 0.1):
        series = np.argwhere(split)[0, 1]
        odd = split if small[:, series].sum() < large[:, series].sum() else large & split.any(axis=0)
        raise InputError(
            f"{values[odd][0]:g}, in {panel.first(odd)}, is on another scale than the rest of its series: percent "
            f"and proportions seem mixed. Correct it, or give {option('bounds', PERCENT)} if all are percent."
        )
    below = small.any(axis=0) & ~large.any(axis=0) & ~said
    # In a large panel, a series or two of rates under 1% are to be expected.
    if below.mean() >= 0.1 or (below.any() and not panel.long):
        names = [name for name, flagged in zip(panel.names, below, strict=True) if flagged]
        raise InputError(
            f"{quoted(names)} never exceed 1, but other series do. Choose series on one scale, as in "
            f"{option('columns', names[0])}, or give {option('bounds', PERCENT)} if all are percent."
        )


def proportions(panel: Panel, values: Values, bounds: tuple[float, float], reading: Reading) -> Values:
    """The values mapped from `bounds` to (0, 1), with those on the bounds treated as `boundary` says."""
    low, high = bounds
    outside = (values < low) | (values > high)
    if outside.any():
        if outside.sum() > np.isfinite(values).sum() / 2:
            raise InputError(
                f"{counted(outside.sum(), 'value')} outside {low:g} to {high:g}, first {values[outside][0]:.15g} in "
                f"{panel.first(outside)}: these seem to be levels or counts, not rates. {_NOT_RATES}; or choose the "
                "rates with --columns, or give their scale with --bounds LOW HIGH."
            )
        raise InputError(
            f"{counted(outside.sum(), 'value')} outside {low:g} to {high:g}, first {values[outside][0]:g} in "
            f"{panel.first(outside)}. Choose the series of rates with --columns, give their scale with --bounds "
            f"LOW HIGH, or name a code for no value, as in {option('missing', f'{values[outside][0]:.15g}')}. "
            f"{_NOT_RATES}."
        )
    scaled = (values - low) / (high - low)
    if bounds != PROPORTION:
        # 13.9 / 100 is not quite 0.139, and the two must give the same chain.
        rounded = np.round(scaled, 15)
        scaled = np.where(np.abs(rounded - scaled) <= 2 * np.spacing(scaled), rounded, scaled)
    edge = (scaled == 0) | (scaled == 1)
    if reading.boundary == "keep" or not edge.any():
        return scaled
    found = f"{counted(edge.sum(), 'value')} of exactly {low:g} or {high:g}"
    if reading.boundary == "missing":
        reading.note(f"Took {found} as missing.")
        return np.where(edge, np.nan, scaled)
    if reading.boundary == "nudge":
        reading.note(f"Moved {found} inside the bounds, by at most {_LARGEST_NUDGE * (high - low):g}.")
        return _nudged(scaled)
    places = "; ".join(panel.place(*cell) for cell in np.argwhere(edge)[:3]) + ("; …" if edge.sum() > 3 else "")
    raise BoundaryError(
        f"Found {found}, where the beta distribution has no density: {places}. Take them as not observed with "
        f"{option('boundary', 'missing')}, move them just inside with {option('boundary', 'nudge')}, or keep them for "
        f"a model with mass at the bounds with {option('boundary', 'keep')}."
    )


def _nudged(scaled: Values) -> Values:
    """Each value on a bound moved halfway to its series' nearest other value, or by `_LARGEST_NUDGE` if less."""
    inside = (scaled > 0) & (scaled < 1)
    low, high = (np.where(inside, gap / 2, 1).min(axis=0, initial=_LARGEST_NUDGE) for gap in (scaled, 1 - scaled))
    return np.where(scaled == 0, low, np.where(scaled == 1, np.minimum(1 - high, np.nextafter(1, 0)), scaled))
