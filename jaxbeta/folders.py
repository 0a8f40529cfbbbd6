"""A command's output folder, in which it replaces and deletes only what its manifest shows that it wrote.

The manifest holds the SHA-256 of each file. So a file that the user has put there, or has edited since, is the user's.
"""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import filelock
import pandas as pd

from jaxbeta.errors import InputError, note
from jaxbeta.files import atomic, require_folder, write_csv

FORMAT_VERSION = 1
PNG = b"\x89PNG"

Digests = dict[str, list[str]]
"""By each file's name, its digest, and that of the file which it replaced, in case a kill came before the rename."""


class OutputFolder:
    """The files of one writer in a folder.

    Args:
        path: The folder.
        writer: A name such as "fit". Each writer has a manifest of its own, and leaves the files of the others alone.
        inputs: The files that the run reads. They stay, whoever wrote them.
        replaces_empty: Whether an empty file may be replaced, as one that the user made with `mktemp` and named.
    """

    def __init__(self, path: Path, writer: str, inputs: Iterable[Path] = (), *, replaces_empty: bool = False) -> None:
        self.path, self.writer, self.inputs, self.replaces_empty = path, writer, list(inputs), replaces_empty
        self._manifest = path / f".jaxbeta-{writer}.json"
        self._unlisted: list[str] = []

    def recognise(self, earlier_run: Callable[[Path], list[str]]) -> None:
        """If there is no manifest, let `earlier_run` name the files that have the look of an earlier run's.

        A look is no proof that nobody has edited them, so the first write moves them into a folder of their own.
        """
        if not self._manifest.exists():
            self._unlisted = [name for name in earlier_run(self.path) if not self._is_input(name)]

    def require(self, names: Iterable[str]) -> None:
        """Refuse the folder unless files of these names can be written in it with nothing lost."""
        names = list(names)
        for name in filter(self._is_input, names):
            raise InputError(f"The results would overwrite {self.path / name}, an input. Choose another place.")
        for name in names:
            require_no_link(self.path / name)
        require_folder(self.path)
        if taken := [str(self.path / name) for name in names if name not in self._unlisted and self._is_foreign(name)]:
            them, were = ("it", "was") if len(taken) == 1 else ("them", "were")
            raise InputError(
                f"The results would overwrite {', '.join(taken)}, which {were} not written by this command, or {were} "
                f"changed since. Move or delete {them}, or choose another place."
            )

    @contextlib.contextmanager
    def locked(self, *, wait: bool = False) -> Iterator[None]:
        """Keep other runs of this writer out of the folder. The system frees the lock of a process that is killed."""
        path = self._manifest.with_suffix(".lock")
        require_no_link(path)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(path, blocking=wait))
            except filelock.Timeout as error:
                raise InputError(
                    f"Another `jaxbeta {self.writer}` is running in {self.path}. Wait for it, or choose another folder."
                ) from error
            except OSError as error:
                raise InputError(f"Cannot lock {path}: {error.strerror}. Choose another place.") from error
            yield

    @contextlib.contextmanager
    def writing(self, name: str, *, first: bool = False) -> Iterator[Path]:
        """A scratch path that becomes the file `name`, and is listed in the manifest.

        The other files of an earlier run go just before the `first` file of a new run takes its place. So a run that
        is stopped may leave fewer files, but never those of two runs.
        """
        with atomic(self.path / name, follow_link=False) as scratch:
            yield scratch
            self.require([name])  # The run may have taken hours.
            self._set_aside()
            listed = self._listed()
            if first:
                self._delete(other for other in listed if other != name)
                listed = {name: listed.get(name, [])}
            digests = {_digest(scratch), _digest(self.path / name)}
            self._record(listed | {name: sorted(digest for digest in digests if digest)})

    def write_csv(self, table: pd.DataFrame, name: str, *, first: bool = False) -> None:
        """Write a table without its index, as `writing` does."""
        with self.writing(name, first=first) as scratch:
            write_csv(table, scratch)

    def _is_input(self, name: str) -> bool:
        path = self.path / name
        return any(_is_same(path, source) for source in self.inputs)

    def _is_foreign(self, name: str) -> bool:
        # The file is read before the manifest, which another run would have written before the file.
        path = self.path / name
        if not os.path.lexists(path) or (self.replaces_empty and not path.stat().st_size):
            return False
        return _digest(path) not in self._listed().get(name, ())

    def _delete(self, names: Iterable[str]) -> None:
        for name in names:
            if self._is_input(name) or self._is_foreign(name):
                note(f"Leaving {self.path / name}, which is no part of this run's results.")
            else:
                (self.path / name).unlink(missing_ok=True)

    def _set_aside(self) -> None:
        if not self._unlisted or self._manifest.exists():
            self._unlisted = []
            return
        places = (self.path / f"earlier-{self.writer}-{number}" for number in itertools.count(1))
        place = next(place for place in places if not os.path.lexists(place))
        place.mkdir()
        while self._unlisted:
            name = self._unlisted.pop()
            (self.path / name).rename(place / name)
        note(f"Moved the earlier results to {place}, since no manifest shows that they are as jaxbeta wrote them.")

    def _listed(self) -> Digests:
        require_no_link(self._manifest)
        if not self._manifest.exists():
            return {}
        try:
            held = json.loads(self._manifest.read_bytes())
            if held["format_version"] > FORMAT_VERSION:
                raise ValueError("a later jaxbeta wrote it")
            return {name: list(digests) for name, digests in held["files"].items() if Path(name).name == name}
        except (OSError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"Cannot read {self._manifest}: {error}. Delete it, or choose another place.") from error

    def _record(self, listed: Digests) -> None:
        with atomic(self._manifest, follow_link=False) as scratch:
            scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, "files": listed}, indent=1))


def require_no_link(path: Path) -> None:
    """Refuse a link in the place of an output, since it may lead out of the folder."""
    if os.path.islink(path):  # noqa: PTH114  (Path.is_symlink raises if the name is too long.)
        raise InputError(f"{path} is a link, and jaxbeta writes through none. Remove it, or choose another place.")


def beginning_as(folder: Path, beginnings: Mapping[str, bytes]) -> list[str]:
    """Those of the named files that are in the folder and begin with these bytes."""
    found = []
    for name, beginning in beginnings.items():
        if _is_plain(folder / name):
            with contextlib.suppress(OSError), (folder / name).open("rb") as file:
                if file.read(len(beginning)) == beginning:
                    found.append(name)
    return found


def _is_plain(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _is_same(path: Path, other: Path) -> bool:
    """By the files themselves where both exist, since some file systems ignore the case of a name."""
    try:
        return path.samefile(other)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)


def _digest(path: Path) -> str | None:
    """The SHA-256 of a plain file that can be read, and None for anything else."""
    with contextlib.suppress(OSError):
        if _is_plain(path):
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None
