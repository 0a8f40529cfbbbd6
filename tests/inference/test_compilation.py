import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta import identity
from jaxbeta.inference.sampling import cache as caching
from jaxbeta.inference.sampling import compilation
from jaxbeta.inference.sampling.program import start_function
from tests.toy import table

TRACES = []


def build(power):
    def function(x):
        TRACES.append(power)
        return {"power": x**power}

    return function


@pytest.fixture
def cache(tmp_path, monkeypatch):
    values = jax.config.values | {"jax_compilation_cache_dir": str(tmp_path), "jax_enable_compilation_cache": True}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    monkeypatch.setattr(caching, "_COVERED", caching._COVERED | {"tests"})
    TRACES.clear()
    return tmp_path


def as_a_new_process(power, size=2):
    compilation._program.cache_clear()
    x = np.full(size, 2, np.float32)
    return compilation.program(build, (power,), (x,))(x)["power"].tolist()


def test_a_traced_program_is_reused_until_something_changes(cache, monkeypatch):
    assert [as_a_new_process(3), as_a_new_process(3)] == [[8, 8]] * 2
    assert TRACES == [3]
    assert [as_a_new_process(2), as_a_new_process(3, size=1)] == [[4, 4], [8]]
    monkeypatch.setattr(identity, "release", lambda: "edited")
    as_a_new_process(3)
    assert TRACES == [3, 2, 3, 3]


def test_a_damaged_file_is_traced_anew(cache):
    as_a_new_process(3)
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [as_a_new_process(3), as_a_new_process(3)] == [[8, 8]] * 2
    assert TRACES == [3, 3]


class Users(NamedTuple):
    x: jax.Array


@pytest.mark.parametrize("part", [Users(np.ones(2)), eqx.nn.Lambda(abs), jax.tree_util.Partial(build)])
def test_a_program_with_anyone_elses_code_in_its_arguments_is_not_kept(part, cache, monkeypatch):
    described = jax.tree.structure({"problem": [part]})
    assert caching.trace_path(described) is not None
    monkeypatch.setattr(caching, "_COVERED", caching._COVERED - {"tests", "equinox"})
    assert caching.trace_path(described) is None


@pytest.mark.parametrize("model", [jb.HierarchicalBeta(), jb.BetaAutoregression(), jb.BetaRegression()])
def test_the_programs_of_our_own_models_can_be_kept(model, cache):
    rates = jb.read(table())
    model = model.resolve(rates)
    assert caching.trace_path((start_function, model.sampler(None), jax.tree.structure(model.problems(rates))))


def python(script, *arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | variables
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], check=True, capture_output=True, text=True
    )


COMMAND = """
import sys, jaxbeta.cli
jaxbeta.cli.own_process()
import jax, tests.toy
from jaxbeta.cli import outputs
outputs.write = lambda *_: jax.jit(lambda x: x + 1)(1)
sys.exit(jaxbeta.cli.main())
"""
IN_PYTHON = """
import warnings, jaxbeta as jb
from tests.toy import Toy, table
warnings.filterwarnings("error", ".*cache entry for 'jit_chains")
jb.fit(Toy(), table())
"""


@pytest.mark.parametrize("script", [COMMAND, IN_PYTHON], ids=["command", "python"])
@pytest.mark.slow
def test_truncated_compilations_heal(script, tmp_path):
    table().to_csv(tmp_path / "rates.csv", index_label="date")
    (tmp_path / "toy.toml").write_text('model.kind = "toy"')
    arguments = "fit", tmp_path / "rates.csv", "--config", tmp_path / "toy.toml", "--out", tmp_path, "--horizon", 0
    variables = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    python(script, *arguments, **variables)
    entries = list(tmp_path.glob("jit__lambda*-cache")) * (script is COMMAND) + list(tmp_path.glob("jit_chains*-cache"))
    assert len(entries) >= 2
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert "cache entry" not in python(script, *arguments, **variables).stderr
    assert min(path.stat().st_size for path in entries) > 100
