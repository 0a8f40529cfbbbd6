import jax
import numpy as np
import pytest

from jaxbeta import xla
from jaxbeta.inference.sampling import compilation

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
    monkeypatch.setattr(compilation, "_code", lambda: "edited")
    as_a_new_process(3)
    assert TRACES == [3, 2, 3, 3]


def test_a_damaged_file_is_traced_anew(cache):
    as_a_new_process(3)
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [as_a_new_process(3), as_a_new_process(3)] == [[8, 8]] * 2
    assert TRACES == [3, 3]


@pytest.mark.parametrize(("release", "flags", "notes"), [(10, "", 1), (10, xla.SMALL_LOOPS, 0), (12, "", 0)])
def test_an_old_jax_without_the_flag_is_told_of_it_once(monkeypatch, caplog, release, flags, notes):
    jax.default_backend()  # XLA has now read the real flags.
    monkeypatch.setattr(jax, "__version_info__", (0, release, 2))
    monkeypatch.setenv("XLA_FLAGS", flags)
    compilation.advise.cache_clear()
    compilation.advise()
    compilation.advise()
    assert caplog.text.count(xla.SMALL_LOOPS) == notes
