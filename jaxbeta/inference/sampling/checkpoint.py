"""Saving a run as it goes, so that the same call resumes it."""

import contextlib
import contextvars
import hashlib
import json
import signal
import threading
import time
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbeta.errors import InputError, note
from jaxbeta.files import atomic
from jaxbeta.inference.sampling.run import Run

FORMAT_VERSION = 1
INTERVAL = 10.0
"""The least seconds between saves. A run that is slow to write waits twenty times as long as the writing took."""

_COUNTERS = ("thin", "stored", "sweeps", "seconds", "done")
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


def fingerprint(description: str, arrays: Iterable[np.ndarray]) -> str:
    """A name for all that decides a run's draws."""
    digest = hashlib.sha256(description.encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:24]


def write(path: Path, run: Run) -> None:
    """Save `run` as NumPy arrays and a JSON header."""
    jobs = [{name: getattr(job, name) for name in _COUNTERS} for job in run.jobs]
    arrays: dict[str, Any] = {"header": json.dumps({"format_version": FORMAT_VERSION, "goal": run.goal, "jobs": jobs})}
    arrays |= {f"leaf/{number}": leaf for number, leaf in enumerate(run.leaves)}
    for number, job in enumerate(run.jobs):
        for part in ("records", "statistics"):
            arrays |= {
                f"{part}/{number}/{name}": values[:, : job.stored] for name, values in getattr(job, part).items()
            }
    with atomic(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)


def read(path: Path, run: Run) -> None:
    """Fill an empty `run` from the file."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].item())
            if header["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format {header['format_version']}, and this jaxbeta reads {FORMAT_VERSION}")
            run.goal = header["goal"]
            run.restore([arrays[f"leaf/{k}"] for k in range(sum(name.startswith("leaf/") for name in arrays))])
            for number, (job, counters) in enumerate(zip(run.jobs, header["jobs"], strict=True)):
                for name in _COUNTERS:
                    setattr(job, name, counters[name])
                for part in ("records", "statistics"):
                    for name, values in getattr(job, part).items():
                        values[:, : job.stored] = arrays[f"{part}/{number}/{name}"]
                if job.done:
                    job.finish()
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot resume from {path}: {error}. Delete it to start afresh.") from error


class Checkpoint:
    """One run's file in a folder. It is named by the run's fingerprint, so a changed run never resumes from it."""

    def __init__(self, folder: str, name: str) -> None:
        self.path = Path(folder) / f"run-{name}.npz"
        self.due = time.monotonic() + INTERVAL
        self.caught: int | None = None
        self.handlers: dict[int, Any] = {}

    def restore(self, run: Run) -> bool:
        """Fill `run` from the file, if there is one."""
        if not self.path.exists():
            return False
        read(self.path, run)
        note(f"Resuming from sweep {max(job.sweeps for job in run.jobs):,}, saved in {self.path.parent}.")
        return True

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """Hold Ctrl-C and SIGTERM back until `offer` has saved a whole leg. A second signal acts at once."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self.handlers[number] = signal.signal(number, self._catch)
        try:
            yield
        finally:
            self._release()
        if self.caught is not None:
            signal.raise_signal(self.caught)
        with held() as finished:
            finished.append(self.path)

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
            write(self.path, run)
            self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - began))
        if caught is not None:
            self.caught = None
            note(f"Stopped, and saved in {self.path.parent}. Run the same again to resume.")
            signal.raise_signal(caught)
