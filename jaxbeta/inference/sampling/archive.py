"""A checkpoint's file: a run as NumPy arrays and a JSON header."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbeta.errors import InputError
from jaxbeta.files import atomic
from jaxbeta.inference.sampling.run import Job, Run

FORMAT_VERSION = 2

Header = dict[str, Any]

_COUNTERS = ("thin", "stored", "sweeps", "seconds", "warmup", "done")
_FORMAT_1 = {"release": "0.1.0", "restarts": 0, "notes": [], "fields": {}, "fingerprint": None}


def write(path: Path, run: Run, origin: Header) -> None:
    """Save `run`, and in the header what it came from."""
    jobs = [{name: getattr(job, name) for name in _COUNTERS} for job in run.jobs]
    progress = {"goal": run.goal, "restarts": run.restarts, "notes": run.notes, "jobs": jobs}
    arrays: dict[str, Any] = {"header": json.dumps({"format_version": FORMAT_VERSION, **origin, **progress})}
    arrays |= {f"leaf/{name}": leaf for name, leaf in run.leaves.items()}
    for number, job in enumerate(run.jobs):
        for part in ("records", "statistics"):
            arrays |= {
                f"{part}/{number}/{name}": values[:, : job.stored] for name, values in getattr(job, part).items()
            }
    # After a failed write, the `savez` of NumPy 2.0 leaves its archive open.
    with atomic(path, follow_link=False) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def read_header(path: Path) -> Header:
    """The header alone, with every key of the present format."""
    with _opened(path) as (header, _):
        return header


def read(path: Path) -> Run:
    """The run, with no room for more draws."""
    with _opened(path) as (header, arrays):
        jobs = [
            Job({}, {}, **{name: counters[name] for name in _COUNTERS if name in counters})
            for counters in header["jobs"]
        ]
        run = Run(jobs, {}, header["goal"], header["restarts"], list(header["notes"]))
        for entry in arrays:
            match entry.split("/", 2):
                case ["leaf", name]:
                    run.leaves[name] = arrays[entry]
                case ["records" | "statistics" as part, number, name]:
                    getattr(jobs[int(number)], part)[name] = arrays[entry]
        if any(values.shape[1] != job.stored for job in jobs for values in job.records.values()):
            raise ValueError("its header counts other draws than it holds")
        return run


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Header, Any]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            if sum(entry.file_size for entry in arrays.zip.infolist()) > path.stat().st_size:
                raise ValueError("its arrays are larger than the file, and jaxbeta compresses none")
            header = json.loads(arrays["header"].item())
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"it has format {version}, and this jaxbeta reads formats up to {FORMAT_VERSION}")
            yield _FORMAT_1 | header, arrays
    except (OSError, EOFError, LookupError, MemoryError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot resume from {path}: {error}. Delete it to start afresh.") from error
