"""A device that runs out of memory. The CPU stands in, and fails a real allocation when a call has too many lanes."""

import dataclasses
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxbeta as jb
from jaxbeta.inference.sampling import lanes
from jaxbeta.inference.sampling.compilation import Program
from tests.toy import Drift, Toy, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")


class Pooled(Drift):
    """Its tuning is the size of the pool in which it last adapted."""

    axis: str | None = eqx.field(default=None, static=True)

    def pooled(self, axis):
        return dataclasses.replace(self, axis=axis)

    def adapt(self, tuning, state, info, problem, iteration, warmup):
        return jnp.full_like(tuning, jax.lax.axis_size(self.axis) if self.axis else 1)


class InPools(Toy):
    def sampler(self, name):
        return Pooled()


@pytest.fixture
def device(monkeypatch):
    """Sets the lanes that the device has room for after so many calls, and gives the widths of the calls that ran."""
    monkeypatch.setattr(lanes, "in_use", lambda: (types.SimpleNamespace(platform="gpu"),))
    run = Program.__call__

    def install(room, after=0, fail=lambda: jnp.zeros(2**49, np.int8).block_until_ready()):
        widths = []

        def call(program, words, *others):
            if len(widths) >= after and len(words) > room:
                fail()
            widths.append(len(words))
            return run(program, words, *others)

        monkeypatch.setattr(Program, "__call__", call)
        return widths

    return install


@pytest.mark.parametrize("after", [0, 2, 5, 9], ids=["start", "warm-up", "second call of a leg", "sampling"])
def test_the_chains_go_on_in_smaller_calls_to_the_same_draws(device, after, monkeypatch, caplog):
    monkeypatch.setattr(lanes, "_MOST_LANES", 6)
    monkeypatch.setattr("jaxbeta.inference.sampling.runner.LEG_SECONDS", 0)  # A sweep a leg.
    settings = {"chains": 6, "warmup": 3, "draws": 5}
    device(6)
    whole = jb.fit(Toy(0.8), table().iloc[:, :2], **settings)
    widths = device(4, after)
    halved = jb.fit(Toy(0.8), table().iloc[:, :2], **settings)
    assert widths == [6] * after + [3] * (len(widths) - after)
    assert "out of memory, so the chains go on 3 at a time" in caplog.text
    xr.testing.assert_allclose(halved.posterior, whole.posterior)


@pytest.mark.parametrize(("chains", "pool"), [(8, 2), (7, 1)])
def test_a_pool_that_does_not_fit_is_split(device, chains, pool):
    widths = device(3, after=1)
    fit = jb.fit(InPools(), table().iloc[:, :1], chains=chains, draws=5)
    assert widths[0] == chains > 3 >= max(widths[1:])
    assert (fit.groups["sample_stats"]["adapted"] == pool).all()


def test_a_device_with_no_room_for_one_chain_gets_a_remedy(device):
    device(0)
    with pytest.raises(jb.InputError, match=r"too little free memory.*JAX_PLATFORMS=cpu"):
        jb.fit(Toy(), table().iloc[:, :1], chains=2)


def test_other_errors_are_not_retried(device):
    def fail():
        raise jax.errors.JaxRuntimeError("INTERNAL: the kernel failed")

    device(1, fail=fail)
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        jb.fit(Toy(), table().iloc[:, :1], chains=2)
