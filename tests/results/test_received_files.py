"""A file from someone else reads no other file, and takes no more memory than its size accounts for."""

import io
import json
import shutil
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxbeta as jb
from jaxbeta.inference.sampling import archive
from jaxbeta.inference.sampling.run import Job, Run

TESTS = Path(__file__).parents[1]
SIDE = 2**15  # A square of so many numbers takes 8 GiB.


@pytest.fixture
def path(tmp_path):
    return shutil.copy(TESTS / "released/0.2.0/regression.nc", tmp_path / "fit.nc")


def refused(message, read, path):
    tracemalloc.start()
    try:
        with pytest.raises(jb.InputError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def square(group, shape=(SIDE, SIDE), **options):
    scale = group.create_dataset("k", data=np.arange(SIDE, dtype="i2"))
    scale.make_scale("k")
    array = group.create_dataset("extra", shape, "f8", **options)
    for dimension in array.dims:
        dimension.attach_scale(scale)
    return array


def external_storage(group, other):
    group.create_dataset("extra", (8,), "u1", external=[(str(other), 0, 8)])


def external_link(group, other):
    group["extra"] = h5py.ExternalLink(other, "/secret")


def soft_link(group, other):
    group["extra"] = h5py.SoftLink("/observed_data/y")


def virtual(group, other):
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:] = h5py.VirtualSource(other, "secret", (3,))
    group.create_virtual_dataset("extra", layout)


def circle(group, other):
    group["extra"] = group.file["/"]


def plugin(group, other):
    group.create_dataset("extra", (3,), "f8", compression=32015, allow_unknown_filter=True)


def ragged(group, other):
    group.create_dataset("extra", (3,), h5py.vlen_dtype("f8"))


@pytest.mark.parametrize("place", ["/", "posterior"])
@pytest.mark.parametrize("plant", [external_storage, external_link, soft_link, virtual, circle, plugin, ragged])
def test_a_fit_that_refers_to_anything_else_is_refused(plant, place, path):
    with h5py.File(path.with_name("other.h5"), "w") as other:
        other["secret"] = np.arange(3.0)
    with h5py.File(path, "r+") as file:
        plant(file[place], path.with_name("other.h5"))
    refused("Refusing .*extra", jb.load, path)


def unwritten(file):
    square(file["sample_stats"], chunks=(1024, 1024), fillvalue=1.0)


def padded(file):
    square(file["sample_stats"], (1, 1), maxshape=(None, None))


def deflated(file):
    array = square(file["sample_stats"], chunks=(1024, 1024), compression="gzip")
    zeros = zlib.compress(bytes(8 * 1024**2))
    for row, column in np.ndindex(32, 32):
        array.id.write_direct_chunk((1024 * row, 1024 * column), zeros)


def large_chunk(file):
    file["sample_stats"].create_dataset("extra", (1,), "f8", maxshape=(None,), chunks=(2**28,))


def one_long_text(file):
    file["sample_stats"].create_dataset("extra", data=["x" * 10**6] + [""] * 2000, dtype=h5py.string_dtype())


@pytest.mark.parametrize("plant", [unwritten, padded, deflated, large_chunk, one_long_text])
def test_a_small_fit_that_asks_for_gigabytes_is_refused(plant, path):
    with h5py.File(path, "r+") as file:
        plant(file)
    refused("asks for .* GB of memory", jb.load, path)


@pytest.mark.parametrize(
    "mean", [{"trend": 30_000}, {"seasonal": 30_000}, {"fourier": {"period": 1e9, "harmonics": 10**8}}], ids=str
)
def test_a_model_whose_matrices_would_fill_the_memory_is_refused(mean, tmp_path):
    path = shutil.copy(TESTS / "released/0.2.0/default.nc", tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["model"] = json.dumps(json.loads(file.attrs["model"]) | {"mean": mean})
    refused("must be .*,000", lambda path: jb.load(path).forecast(1), path)


def test_memory_sets_the_limit(path):
    with h5py.File(path, "r+") as file:
        file["sample_stats"].create_dataset("extra", (1,), "f8", maxshape=(None,), chunks=(2**24,))
        file["sample_stats/extra"].make_scale("extra")
    refused("raise memory", jb.load, path)
    assert jb.load(path, memory=0.2).posterior.sizes["draw"] == 10


@pytest.mark.parametrize(("rows", "letters"), [(1000, 10**7), (10**6, 1)])
def test_a_study_whose_repeats_would_fill_the_memory_is_refused(rows, letters, tmp_path):
    table = pq.read_table(TESTS / "studies/saved/format_1.parquet")
    first = np.zeros(rows, "i4")
    message = pa.DictionaryArray.from_arrays(first, ["x" * letters])
    many = table.take(first).set_column(table.schema.get_field_index("message"), "message", message)
    pq.write_table(many, tmp_path / "results.parquet", dictionary_pagesize_limit=10**8)
    refused("asks for .* GB of memory", jb.Study.load, tmp_path)


@pytest.mark.parametrize("fault", ["deflated", "declared", "miscounted"])
def test_a_checkpoint_that_claims_more_than_it_holds_is_refused(fault, tmp_path):
    path, job = tmp_path / "run.npz", Job({"x": np.zeros((2, 5))}, {}, thin=1, stored=5)
    job.stored += 10**9 * (fault == "miscounted")
    archive.write(path, Run([job], {"state": np.zeros(2)}, goal=10), {})
    with zipfile.ZipFile(path, "a") as file:
        if fault == "deflated":
            np.save(content := io.BytesIO(), np.zeros(10**6))
            file.writestr("leaf/more.npy", content.getvalue(), zipfile.ZIP_DEFLATED)
        elif fault == "declared":
            with file.open("leaf/more.npy", "w") as entry:
                np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": (2**50,)})
    with pytest.raises(jb.InputError, match="Cannot resume"):
        archive.read(path)


def test_a_checkpoint_replaces_a_link_and_leaves_its_target(tmp_path):
    (tmp_path / "mine").write_text("my own work")
    (tmp_path / "run.npz").symlink_to("mine")
    archive.write(tmp_path / "run.npz", Run([], {}, goal=10), {})
    assert (tmp_path / "mine").read_text() == "my own work"
    assert archive.read(tmp_path / "run.npz").goal == 10
