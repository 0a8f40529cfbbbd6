"""A copy of the source, edited before or while a process runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbeta
import jaxbeta_kernels
from jaxbeta.identity import release


@pytest.fixture
def run(tmp_path):
    for package in jaxbeta, jaxbeta_kernels:
        shutil.copytree(Path(package.__file__).parent, tmp_path / package.__name__)

    def run(script):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout.strip() or done.stderr

    return run


def test_a_release_is_its_source_wherever_that_lies_and_a_worker_must_have_the_same(run, tmp_path):
    show = "from jaxbeta.identity import release; print(release())"
    seen = [run(show)]
    for name in "jaxbeta_kernels/sampler.py", "jaxbeta/streams.py":
        with (tmp_path / name).open("a") as file:
            file.write("EDITED = True\n")
        seen.append(run(show))
    assert seen[0] == release()
    assert len(set(seen)) == 3
    assert f"A worker has jaxbeta {seen[-1]}" in run(
        f"from jaxbeta.studies.cluster import _work; _work(b'', {release()!r}, '')"
    )


UPGRADED = """
import jaxbeta
from jaxbeta.inference.sampling import cache
{before}
with open("jaxbeta_kernels/sampler.py", "a") as file:
    file.write("EDITED = True\\n")
print(cache.trace_path("program"))
"""


@pytest.mark.heavy
def test_an_upgrade_under_a_running_process_turns_the_trace_cache_off(run):
    assert run(UPGRADED.format(before="")) == "None"
    before, after = run(UPGRADED.format(before='print(cache.trace_path("program").name)')).split()
    assert (before[:7], after) == ("traced-", "None")
