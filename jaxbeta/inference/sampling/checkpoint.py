"""Saving a run as it goes, so that the same call resumes it."""

import contextlib
import contextvars
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxbeta.errors import InputError, note
from jaxbeta.identity import release
from jaxbeta.inference.sampling import archive
from jaxbeta.inference.sampling.run import Run
from jaxbeta.inference.sampling.takeover import Saved
from jaxbeta.inference.sampling.task import Identity

INTERVAL = 10.0
"""The least seconds between saves. A run that is slow to write waits twenty times as long as the writing took."""

_FINISHED: contextvars.ContextVar[list[Path]] = contextvars.ContextVar("finished")


@contextlib.contextmanager
def held() -> Iterator[list[Path]]:
    """Keep the files of the runs that finish in this block, until the outermost such block ends without an error."""
    if (finished := _FINISHED.get(None)) is not None:
        yield finished
        return
    token = _FINISHED.set(finished := [])
    try:
        yield finished
    finally:
        _FINISHED.reset(token)
    for path in finished:
        path.unlink(missing_ok=True)


class Checkpoint:
    """One run's file in a folder. It is named by the run's identity, so a changed run never resumes from it."""

    def __init__(self, folder: str, identity: Identity) -> None:
        self.path, self.identity = Path(folder) / f"run-{identity.name}.npz", identity
        self.due = time.monotonic() + INTERVAL
        self.caught: int | None = None
        self.handlers: dict[int, Any] = {}

    def read(self) -> Saved | None:
        """What this run saved earlier, in any release."""
        if not self.path.exists():
            self._adopt_format_1()
        if not self.path.exists():
            return None
        header, ours = archive.read_header(self.path), self.identity
        changed = any(ours.fields.get(place, text) != text for place, text in header["fields"].items())
        if changed or (header["release"] == release() and header["fingerprint"] != ours.fingerprint):
            note(f"Starting afresh: the checkpoint in {self.path.parent} is of a model with other defaults.")
            return None
        return Saved(archive.read(self.path), header["release"], str(self.path.parent))

    def _adopt_format_1(self) -> None:
        """Rename this run's file of format 1. Only its name says what it was a run of."""
        unknown = []
        for path in sorted(self.path.parent.glob("run-*.npz")):
            with contextlib.suppress(InputError, OSError):
                if archive.read_header(path)["format_version"] == 1:
                    if path.stem == f"run-{self.identity.name_in_format_1(archive.read(path))}":
                        path.replace(self.path)
                        return
                    unknown.append(path)
        for path in unknown:
            note(
                f"Leaving {path}, which jaxbeta 0.1.0 saved for a run that may not be this one. If its model, data "
                f"and settings were the same, rename it to {self.path.name} and run again to keep its draws."
            )

    def write(self, run: Run) -> None:
        """Save `run` now."""
        origin = {"release": release(), "fields": self.identity.fields, "fingerprint": self.identity.fingerprint}
        archive.write(self.path, run, origin)

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """Hold Ctrl-C and SIGTERM back until `offer` has saved a whole leg. A second signal acts at once."""
        self._hold()
        try:
            yield
        finally:
            self._release()
        if self.caught is not None:
            signal.raise_signal(self.caught)
        with held() as finished:
            finished.append(self.path)

    def _hold(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self.handlers[number] = signal.signal(number, self._catch)

    def _catch(self, number: int, _: Any) -> None:
        self.caught = number
        self._release()

    def _release(self) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())

    def offer(self, run: Run) -> None:
        """Save `run` if that is due or a signal came, and then let the signal act."""
        began, caught = time.monotonic(), self.caught
        if caught is not None or began >= self.due:
            self.write(run)
            self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - began))
        if caught is None:
            return
        self.caught = None
        if signal.getsignal(caught) in (signal.SIG_DFL, signal.default_int_handler):
            note(f"Stopped, and saved in {self.path.parent}. Run the same again to resume.")
        else:
            note(f"Saved in {self.path.parent}. The run goes on unless your handler of the signal ends it.")
        signal.raise_signal(caught)
        self._hold()
