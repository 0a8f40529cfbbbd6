"""What follows from the device in use: defaults, nested R-hat, the cache, and chains over several hosts."""

import itertools
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import jaxbeta as jb
from jaxbeta import devices
from jaxbeta.arithmetic import arithmetic
from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta.inference.sampling import cache
from jaxbeta.inference.settings import Settings
from jaxbeta_kernels.loops import compiler_options
from tests.toy import Toy, Wells, table


@pytest.fixture
def pretend(monkeypatch):
    """Gives the CPU another platform's name, as if the user had chosen that, since there is no accelerator here."""
    monkeypatch.setattr(devices, "is_open", lambda: False)
    return lambda name: monkeypatch.setattr(devices, "platform", lambda: name)


def test_an_accelerator_replaces_defaults_and_nothing_that_was_asked_for(pretend):
    assert Settings().for_device(300).chains == 4
    pretend("cuda")
    assert [Settings().for_device(values).chains for values in (1, 300, 2000, 10**6)] == [256, 256, 64, 4]
    assert Settings(chains=4).for_device(300).chains == Settings(streams=(0,)).for_device(300).chains == 4
    assert Settings().for_device(300).dtype == "float64"


@pytest.mark.heavy
def test_a_tpu_computes_in_float32_with_a_note_and_refuses_float64(pretend, caplog):
    pretend("tpu")
    with pytest.raises(jb.InputError, match=r'no float64.*"float32".*JAX_PLATFORMS=cpu'):
        jb.fit(Toy(), table(), dtype="float64")
    fit = jb.fit(Toy(), table())
    assert (fit.posterior["mu"].dtype, fit.settings.dtype, fit.posterior.sizes["chain"]) == ("float32", "float32", 256)
    assert "Computing in float32" in caplog.text
    with arithmetic("float64"):
        assert jax.default_device.value.platform == "cpu"


def test_nested_r_hat_is_the_papers():
    rows = np.random.default_rng(0).normal(size=(1, 12, 6)) + np.arange(12)[:, None] % 3

    def nested(x):
        scores = stats.norm.ppf((stats.rankdata(x).reshape(x.shape) - 0.375) / (x.size + 0.25))
        groups = [scores[k::3] for k in range(3)]
        within = np.mean([group.mean(1).var(ddof=1) + group.var(1, ddof=1).mean() for group in groups])
        return np.sqrt(1 + np.var([group.mean() for group in groups], ddof=1) / within)

    assert mixing(rows, 3)[0] == pytest.approx(max(nested(rows[0]), nested(np.abs(rows[0] - np.median(rows)))))


def test_nested_r_hat_passes_short_chains_only_once_they_have_forgotten_their_starts():
    rng = np.random.default_rng(0)
    chains = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(1024, 120)))
    chains += np.tile(3 * rng.normal(size=8), 128)[:, None] * 0.9 ** np.arange(120)
    early, late = rows = np.stack([chains[:, 10:30], chains[:, 100:]])
    assert (mixing(rows, 8)[0] > 1.01).tolist() == [True, False]
    assert mixing(late[None])[0] > 1.2 < mixing(early[None])[0]


@pytest.mark.heavy
def test_many_chains_share_starts_stay_short_and_are_judged_as_superchains(tmp_path):
    fit = jb.fit(Toy(0.6), table(), chains=64)
    assert fit.converged
    assert fit.posterior.sizes["draw"] <= 200
    fit.save(tmp_path / "fit.nc")
    level = fit.posterior["level"].sel(series="north").to_numpy()[None]
    assert jb.load(tmp_path / "fit.nc").summary().loc["level[north]", "r_hat"] == mixing(level, 8)[0][0]
    with pytest.warns(jb.ConvergenceWarning, match="R-hat"):
        stuck = jb.fit(Toy(1.0), table(), chains=64, draws=10).posterior["level"][:, 0, 0].to_numpy().reshape(8, 8)
    assert (stuck == stuck[0]).all()
    assert len(set(stuck[0])) == 8


def test_the_options_and_the_cache_follow_the_device_in_use(pretend, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)
    on_cpu = cache.trace_path("program")
    assert compiler_options(devices.platform())
    pretend("cuda")
    assert compiler_options(devices.platform()) == {}
    assert cache.trace_path("program") not in (None, on_cpu)


HOST = """
import functools, sys, jax
from jax._src.lib import _jax

port, host, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
# Gloo would listen on the address of the machine's name.
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, host, cluster_detection_method="deactivate", coordinator_bind_address=address)

import jaxbeta as jb
from jaxbeta.inference.sampling.lanes import Lanes
from tests.toy import Toy, Wells, table

ran, advance = set(), Lanes.advance
Lanes.advance = lambda self, *given: (ran.update(int(k) for t in self.tiles for k in t.lanes), advance(self, *given))[1]
jb.fit(Toy(0.8), table()[["north"]], chains=5, checkpoint=folder).save(f"{folder}/{host}.nc")
print(sorted(ran))
jb.fit(Wells(gap=60, depth=50), table(), chains=12).save(f"{folder}/pools_{host}.nc")
try:
    jb.fit(Toy(0.8), table(), seed=host)
except jb.InputError as error:
    print(error)
with jax.default_device(jax.local_devices()[0]):
    print(jb.fit(Toy(), table(), seed=host).converged)
"""


@pytest.mark.slow
def test_two_hosts_share_the_chains_and_return_the_fit_of_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    place = {"cwd": Path(__file__).parents[2], "env": environment | {"JAX_PLATFORMS": "cpu"}}
    commands = [[sys.executable, "-c", HOST, str(port), str(host), str(tmp_path)] for host in range(2)]
    hosts = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **place) for command in commands]
    try:
        lines = [host.communicate(timeout=600)[0].splitlines()[-3:] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0]
    assert [own[0] for own in lines] == ["[0, 1, 2]", "[0, 3, 4]"]
    assert all("Host 1 of jax.distributed differs" in own[1] and own[2] == "True" for own in lines)
    alone = {"": jb.fit(Toy(0.8), table()[["north"]], chains=5)}
    alone["pools_"] = jb.fit(Wells(gap=60, depth=50), table(), chains=12)
    for name, host, group in itertools.product(alone, range(2), ["posterior", "sample_stats", "chain_state"]):
        xr.testing.assert_equal(jb.load(tmp_path / f"{name}{host}.nc").groups[group], alone[name].groups[group])
