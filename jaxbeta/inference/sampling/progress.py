"""Progress on standard error: a bar in a terminal, and a line now and then in a notebook or a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Report = Callable[[str, int, int, str], None]
"""Takes the stage, the sweeps done, the sweeps planned so far, and a remark."""

_LINE_SECONDS = 15


def watched(show: bool | None) -> bool:
    """`show`, or if that is None, whether someone is likely to be watching."""
    return (_terminal() or "ipykernel" in sys.modules) if show is None else show


def progress(show: bool | None) -> contextlib.AbstractContextManager[Report]:
    """A function to report to, which shows nothing unless the run is `watched`."""
    if not watched(show):
        return contextlib.nullcontext(lambda *_: None)
    return _bar() if _terminal() else _lines()


def _terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def _lines() -> Iterator[Report]:
    print("Compiling…", file=sys.stderr)
    due = 0.0

    def report(stage: str, done: int, planned: int, remark: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            print(f"{stage}: sweep {done:,} of {planned:,}. {remark}".rstrip(), file=sys.stderr)
            due = time.monotonic() + _LINE_SECONDS

    yield report


@contextlib.contextmanager
def _bar() -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description:9}"), BarColumn(), TimeElapsedColumn(), TextColumn("{task.fields[remark]}")
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task("Compiling", total=None, remark="")

        def report(stage: str, done: int, planned: int, remark: str) -> None:
            bar.update(task, description=stage, completed=done, total=planned, remark=f"sweep {done:,}  {remark}")

        yield report
