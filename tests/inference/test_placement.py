"""Where work runs on a machine with an accelerator, for which the CPU stands in under another name."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta import devices
from jaxbeta.arithmetic import arithmetic
from jaxbeta.inference import placement
from jaxbeta.inference.settings import Settings
from jaxbeta_kernels import loops
from tests.toy import Toy, table

H100, T4 = 60e9, 11e9


class InLanes(Toy):
    def fills_lanes(self, rates, settings):
        return True


@pytest.fixture
def machine(monkeypatch):
    """The host is the one device that can be named, and the accelerator is what serves otherwise."""

    def install(platform="cuda", memory=H100, cores=4):
        monkeypatch.setattr(devices, "platform", lambda: "cpu" if is_on_host() else platform)
        monkeypatch.setattr(devices, "memory", lambda: memory)
        monkeypatch.setattr(placement, "cores", lambda: cores)

    return install


def is_on_host():
    return isinstance(jax.default_device.value, jax.Device)


def place(model, times, series, jobs=1, **settings):
    rates = jb.read(pd.DataFrame(np.random.default_rng(0).uniform(0.2, 0.3, (times, series))).add_prefix("rate "))
    with placement.placed([(model, rates)] * jobs, Settings(**settings)) as settings, arithmetic(settings.dtype):
        return devices.platform(), settings.chains


def test_the_gpu_takes_wide_panels_batches_and_many_chains(machine):
    machine()
    assert place(InLanes(), 144, 200) == ("cuda", 4)
    assert place(InLanes(), 113, 3, jobs=100, streams=range(100)) == ("cuda", 4)
    assert place(InLanes(), 113, 3, chains=1024) == ("cuda", 1024)


def test_a_small_fit_stays_on_the_host_with_its_defaults_and_a_note(machine, caplog):
    machine()
    assert place(InLanes(), 113, 3) == place(InLanes(), 144, 200, warmup=5, draws=5) == ("cpu", 4)
    assert "Fitting on the CPU" in caplog.text


def test_a_larger_host_or_a_smaller_card_keeps_more_work_on_the_host(machine):
    found = []
    for memory, cores in (H100, 16), (T4, 16), (T4, 2):
        machine(memory=memory, cores=cores)
        found.append(place(InLanes(), 113, 3, chains=4096)[0])
    assert found == ["cuda", "cpu", "cuda"]


@pytest.mark.parametrize("model", [jb.BetaRegression(), jb.BetaARMA(), jb.BetaAutoregression(), jb.DynamicBeta()])
def test_models_that_an_accelerator_would_slow_stay_on_the_host(machine, model):
    machine()
    assert place(model, 144, 200, chains=256) == ("cpu", 256)


def test_lax_scan_stays_on_the_host(machine):
    machine("tpu")
    assert place(InLanes(), 144, 200) == ("cpu", 4)
    machine("cuda")
    with loops.using("scan"):
        assert place(InLanes(), 144, 200) == ("cpu", 4)


@pytest.mark.heavy
def test_the_hierarchical_model_fills_lanes_unless_its_sampler_or_its_size_prevent_that():
    rates = jb.read(jb.example_data().iloc[:, :3])
    default, paper, large = (
        jb.HierarchicalBeta(mean).resolve(rates) for mean in (None, jb.Trend(1) + jb.Noise(), jb.Seasonal(120))
    )
    with arithmetic("float32"):
        assert default.fills_lanes(rates, Settings())
        assert not paper.fills_lanes(rates, Settings(sampler="gibbs"))
        assert not large.fills_lanes(rates, Settings())


def test_a_chosen_accelerator_is_used_with_the_chains_that_its_memory_holds(machine):
    with devices.on_accelerators():
        machine()
        assert [place(Toy(), 113, 3), place(Toy(), 113, 3, memory=0.2)] == [("cuda", 256), ("cuda", 32)]
        machine(memory=2e8)
        assert place(Toy(), 113, 3) == ("cuda", 64)


def test_a_backtest_leaves_the_choice_open_for_its_fits_and_forecasts_on_the_host(machine, monkeypatch):
    asked, on_host, predict = [], [], Toy.predict
    monkeypatch.setattr(placement, "_gpu_is_quicker", lambda jobs, settings: asked.append(len(jobs)))
    monkeypatch.setattr(Toy, "predict", lambda *given: (on_host.append(is_on_host()), predict(*given))[1])
    machine()
    jb.backtest(Toy(), table(), horizon=1, origins=2)
    assert (asked, on_host) == ([2], [True, True])
