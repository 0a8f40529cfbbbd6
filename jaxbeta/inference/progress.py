"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

Report = Callable[[str, int, int | None, str], None]
"""Takes the stage, the sweeps done, the sweeps planned so far, and a remark."""


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Report]:
    """A bar if `show` is true, or if it is None and standard error is a terminal."""
    console = Console(stderr=True, force_jupyter=False, force_terminal=show or None)
    if not (console.is_terminal if show is None else show):
        yield lambda *_: None
        return
    columns = TextColumn("{task.description:9}"), BarColumn(), TimeElapsedColumn(), TextColumn("{task.fields[remark]}")
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task("Compiling", total=None, remark="")

        def report(stage: str, done: int, planned: int | None, remark: str) -> None:
            # Rich stops the clock of a full bar, and an open-ended run fills it at every check.
            total = None if planned is None else planned + 0.5
            bar.update(task, description=stage, completed=done, total=total, remark=f"sweep {done:,}  {remark}")

        yield report
