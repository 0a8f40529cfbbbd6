"""A study's folder: its design, a file for each finished batch, and `results.parquet`."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxbeta.allowance import Allowance
from jaxbeta.errors import InputError
from jaxbeta.files import atomic
from jaxbeta.folders import PNG, OutputFolder, beginning_as, require_no_link
from jaxbeta.identity import release
from jaxbeta.studies.design import Batch, fingerprint, restated

FORMAT_VERSION = 1
RESULTS, DESIGN, SUMMARY = "results.parquet", "study.json", "summary.csv"
PLOTS = ("errors", "coverage", "ranks")

_OUTPUTS = {RESULTS: b"PAR1", SUMMARY: b"scenario,parameter,"} | {f"{kind}.png": PNG for kind in PLOTS}
"""The files that a finished study writes, and how each begins."""

_NUMBER_BYTES = 8
_FIRST_RELEASE = "0.1.0"  # Its batches do not name it.
_NUMBERS = ("truth", "mean", "sd", "lower", "upper", "rank", "ess_bulk", "ess_tail", "r_hat", "mcse")
SCHEMA = pa.schema(
    {"scenario": pa.string(), "replicate": pa.int64(), "parameter": pa.string()}
    | dict.fromkeys(_NUMBERS, pa.float64())
    | {"draws": pa.int64(), "seed": pa.int64(), "status": pa.string(), "message": pa.string()}
)


class Folder:
    """The folder of one design. Any number of processes may work in it at once."""

    def __init__(self, path: Path, description: dict[str, Any]) -> None:
        self.path, self.description = path, description
        self._design_file, self._fingerprints = path / DESIGN, _fingerprints(description)
        self.outputs = OutputFolder(path, "study")
        self.releases: dict[str, str] = {}
        """The release that ran each batch that has been read, by the batch's name."""

    def claim(self) -> None:
        """Record the design here, or refuse a folder that holds another, or files that the results would replace."""
        for path in self._design_file, self.path / RESULTS, self.path / "batches", *self._batch_files():
            require_no_link(path)
        if self._design_file.exists():
            self._require_same(_read_design(self._design_file))
        else:
            self._require_no_other_results()
        self.outputs.recognise(lambda path: beginning_as(path, _OUTPUTS) if (path / RESULTS).exists() else [])
        self.outputs.require(_OUTPUTS)
        if not self._design_file.exists():
            self._record_design()

    def _require_no_other_results(self) -> None:
        if (self.path / RESULTS).exists():
            self._require_same(read_results(self.path)[1])
        for path in self._batch_files():
            self._read(path)

    def _record_design(self) -> None:
        with atomic(self._design_file, follow_link=False) as scratch:
            scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, "design": self.description}, indent=1))

    def release(self) -> None:
        """Forget the design if nothing came of it, so that a corrected config is not refused."""
        if not self._batch_files() and not (self.path / RESULTS).exists():
            with contextlib.suppress(OSError):
                self._design_file.unlink()

    def _require_same(self, held: Any) -> None:
        now = restated(held)
        if fingerprint(self.description) not in (fingerprint(held), fingerprint(now)):
            difference = _difference(now, self.description, "")
            hint = " If each scenario drew its data from its own priors, set source to 'fitted'."
            raise InputError(
                f"{self.path} holds a different study: {difference}. Choose another folder, or restore the config."
                + (hint if "].source" in difference else "")
            )
        self._fingerprints = _fingerprints(held) + self._fingerprints  # New batches go by the design as it is held.

    def _file(self, batch: Batch) -> Path:
        return self.path / "batches" / f"{batch.name}.parquet"

    def _batch_files(self) -> list[Path]:
        return list(self.path.glob("batches/[0-9]*.parquet"))

    def read(self, batch: Batch) -> pa.Table | None:
        """The batch's results, or None if its file is absent or damaged."""
        return self._read(self._file(batch))

    def _read(self, path: Path) -> pa.Table | None:
        try:
            table = _read_table(path)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, NotImplementedError):
            return None
        metadata = table.schema.metadata or {}
        if metadata.get(b"fingerprint", b"").decode() not in self._fingerprints:
            raise InputError(f"{path} belongs to a different study. Choose another folder, or delete it.")
        self.releases[path.stem] = metadata.get(b"release", _FIRST_RELEASE.encode()).decode()
        return table.replace_schema_metadata()

    def finished(self) -> list[pa.Table]:
        """The results of every whole batch, in order."""
        return [table for path in sorted(self._batch_files()) if (table := self._read(path)) is not None]

    @property
    def design(self) -> dict[str, Any]:
        """The description, and the batches of each release if another has run some."""
        batches: dict[str, list[str]] = {}
        for name, origin in sorted(self.releases.items()):
            batches.setdefault(origin, []).append(name)
        return self.description | ({"releases": batches} if set(batches) - {self.description["jaxbeta"]} else {})

    def write(self, batch: Batch, table: pa.Table) -> None:
        """Keep a finished batch."""
        _write(self._file(batch), table, fingerprint=self._fingerprints[0], release=release())

    def write_results(self, results: pd.DataFrame) -> None:
        """Write `results.parquet`, which carries the design and so stands alone."""
        table = pa.Table.from_pandas(results, SCHEMA, preserve_index=False)
        with self.outputs.writing(RESULTS) as scratch:
            _write(scratch, table, design=json.dumps(self.design))


def _fingerprints(description: dict[str, Any]) -> list[str]:
    """What marks the batches of a design: a hash that is the same in any release, and that of the first release."""
    return [fingerprint(description | {"jaxbeta": origin}) for origin in (None, _FIRST_RELEASE)]


def _read_design(path: Path) -> dict[str, Any]:
    try:
        held = json.loads(path.read_bytes())
        design, version = dict(held["design"]), held["format_version"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is not a study's design. Choose another folder.") from error
    _require_version(path, version)
    return design


def read(path: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The results and the design of a study, or of the batches that an unfinished one has so far."""
    if (path / DESIGN).is_file() and not (path / RESULTS).exists():
        folder = Folder(path, _read_design(path / DESIGN))
        if tables := folder.finished():
            return joined(tables), folder.design
    return read_results(path)


def joined(tables: Sequence[pa.Table]) -> pd.DataFrame:
    """The batches as one table, in which a replicate that has no estimates has a row for each parameter too."""
    results = pa.concat_tables([SCHEMA.empty_table(), *tables]).to_pandas()
    if (bare := results["parameter"] == "").any():
        known = results[~bare].groupby("scenario")["parameter"].unique()
        names = [
            known.get(scenario, [""]) if not name else [name]
            for scenario, name in zip(results["scenario"], results["parameter"], strict=True)
        ]
        results = results.assign(parameter=list(map(list, names))).explode("parameter", ignore_index=True)
    return results.astype({"parameter": "str"})


def read_results(path: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The results and the design in `results.parquet`, given that file or its folder."""
    path = path / RESULTS if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no {path}. It is written once every batch is done: run the study again.")
    try:
        metadata = pq.read_schema(path).metadata
        _require_version(path, int(metadata[b"format_version"]))
        return _read_table(path).to_pandas(), json.loads(metadata[b"design"])
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, NotImplementedError) as error:
        raise InputError(f"{path} is damaged, or is not a study's results. Delete it and rerun the study.") from error


def _read_table(path: Path) -> pa.Table:
    """The columns of the results, unless they would take far more memory than a study's file of this size can.

    Parquet stores a repeated value once. So texts are read as codes first, and spelt out only if there is room.
    """
    allowance = Allowance(path, None, "No study wrote it: delete it, and run the study again.")
    texts = [field.name for field in SCHEMA if field.type == pa.string()]
    with pq.ParquetFile(path, read_dictionary=texts, page_checksum_verification=True) as file:
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            for column in map(group.column, range(group.num_columns)):
                allowance.spend(max(column.total_uncompressed_size, _NUMBER_BYTES * column.num_values))
        table = file.read(SCHEMA.names, use_threads=False)
    for chunk in (chunk for name in texts for chunk in table[name].chunks):
        allowance.spend(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices), min_count=0).as_py())
    return table.cast(SCHEMA).replace_schema_metadata(table.schema.metadata)


def _write(path: Path, table: pa.Table, **metadata: str) -> None:
    labelled = table.replace_schema_metadata({"format_version": str(FORMAT_VERSION), **metadata})
    with atomic(path, follow_link=False) as scratch:
        pq.write_table(labelled, scratch, write_page_checksum=True)


def _require_version(path: Path, version: Any) -> None:
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, and this jaxbeta reads {FORMAT_VERSION}. Upgrade jaxbeta.")


def _difference(old: Any, new: Any, place: str) -> str:
    """The first place at which two descriptions differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        parts = [(f"{place}.{key}".lstrip("."), old.get(key), new.get(key)) for key in old | new]
    elif isinstance(old, list) and isinstance(new, list) and all(isinstance(item, dict) for item in old + new):
        if len(old) != len(new):
            return f"it had {len(old)} {place} and now has {len(new)}"
        parts = [(f"{place}[{number}]", *pair) for number, pair in enumerate(zip(old, new, strict=True))]
    else:
        parts = []
    for inner, before, after in parts:
        if fingerprint(before) != fingerprint(after):
            return _difference(before, after, inner)
    return f"{place or 'its design'} was {json.dumps(old):.80} and is now {json.dumps(new):.80}"
