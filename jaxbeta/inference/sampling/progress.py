"""Progress on standard error: a bar in a terminal, and a line now and then in a notebook or a log."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator

from jaxbeta.errors import note
from jaxbeta.inference.diagnostics.convergence import Judge

Report = Callable[[str, int, int, str], None]
"""Takes the stage, the sweeps done, the sweeps planned so far, and a remark."""

_LINE_SECONDS = 15
_HOPELESS = 2  # Times the cap. An early estimate of the effective sample size can be out by nearly as much.


@dataclasses.dataclass
class Outlook:
    """How far a run has to go, from the speed of its sweeps and the growth of its least effective sample size."""

    status: str = ""
    sweeps: float = 0.0
    seconds: float = 0.0
    needed: float | None = None
    """The sweeps after warm-up that a chain will have made in the end."""
    warned: bool = False

    def timed(self, sweeps: int, seconds: float) -> None:
        """Take in a leg. The recent ones count most."""
        self.sweeps, self.seconds = 0.9 * self.sweeps + sweeps, 0.9 * self.seconds + seconds

    def judged(self, judge: Judge, sampled: int, cap: int) -> None:
        """Take in a failed check after `sampled` sweeps, and say once if the `cap` will be too few."""
        if (worst := judge.worst) is None:
            return
        target = max(judge.targets[1], worst.least_ess)
        needed = sampled * target / worst.ess
        self.status, self.needed = f"R-hat {worst.r_hat:.3f}, ESS {worst.ess:.0f}", min(needed, cap)
        if needed > _HOPELESS * cap and not self.warned:
            self.warned = True
            note(
                f"This run is unlikely to converge within its {cap:,} sweeps: after {sampled:,}, {worst.label} has an "
                f"effective sample size of {worst.ess:.0f}, and {target:g} would take {needed:,.0f} or more. "
                "Stop it, and tighten that parameter's prior or simplify its part of the model; or raise max_draws."
            )

    def remark(self, sampled: int, warming: int, to_check: int, last: bool) -> str:
        """The status and the time left, with `warming` and `to_check` sweeps before a check that may be the `last`."""
        if not self.sweeps:
            return self.status
        seconds = (warming + max(to_check, (self.needed or 0) - sampled)) * self.seconds / self.sweeps
        size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
        left = f"{'about' if last or self.needed else 'at least'} {max(seconds / size, 1):.0f} {unit} left"
        return f"{self.status}; {left}" if self.status else left.capitalize()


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
