"""Chains that another release began: their draws stay, and new chains warm up."""

import contextlib
import dataclasses
import signal
from typing import NamedTuple

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbeta as jb
from jaxbeta import identity
from tests.inference.test_runner import RATES, interrupt, quick, same
from tests.toy import Drift, Toy


class OldInfo(NamedTuple):
    sweeps: jax.Array
    walk_acceptance: float


class OldDrift(Drift):
    """The same chain, with other statistics and hidden variables."""

    def step(self, key, state, problem, tuning):
        state, info = super().step(key, state, problem, tuning)
        return state, OldInfo(info.sweeps, 0.25)

    def carried(self, state, problem):
        return {"final_count": state[1]}


@contextlib.contextmanager
def earlier_release(sampler):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(identity, "_AT_IMPORT", "earlier")
        patch.setattr(Toy, "sampler", lambda self, name: sampler)
        identity.release.cache_clear()
        try:
            yield
        finally:
            identity.release.cache_clear()


def stop(monkeypatch, after, run):
    interrupt(monkeypatch, after, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run()


def test_a_state_is_saved_and_restored_by_name():
    fit = quick()
    state = fit.groups["chain_state"]
    assert list(state) == ["state.0", "state.1", "tuning"]
    shuffled = dataclasses.replace(fit, groups=fit.groups | {"chain_state": state[["tuning", "state.1", "state.0"]]})
    same(shuffled.resume(5), quick(draws=45))


def test_resume_keeps_the_draws_warms_up_anew_and_is_exact_from_then_on(tmp_path, caplog):
    with earlier_release(Drift()):
        quick().save(tmp_path / "fit.nc")
    old = jb.load(tmp_path / "fit.nc")
    new = old.resume(30)
    xr.testing.assert_equal(new.posterior.isel(draw=slice(40)), old.posterior)
    assert new.posterior["final_sweep"][0, 40:, 0].to_numpy().tolist() == list(range(51, 81))
    assert not np.isin(new.posterior["level"][:, 40:], old.posterior["level"]).any()
    assert "+earlier" in new.notes[-1]
    assert new.notes[-1] in caplog.text
    old.resume(10).save(tmp_path / "fit.nc")
    same(jb.load(tmp_path / "fit.nc").resume(20), new)


@pytest.mark.parametrize("change", [lambda state: state.drop_vars("tuning"), lambda state: xr.Dataset()])
def test_a_state_with_other_arrays_or_none_warms_up_anew_too(change):
    fit = quick()
    new = dataclasses.replace(fit, groups=fit.groups | {"chain_state": change(fit.groups["chain_state"])}).resume(5)
    assert new.posterior["final_sweep"][0, -1, 0] == 55
    assert "warm up anew" in new.notes[-1]


@pytest.mark.parametrize("upgrades", [False, True])
@pytest.mark.parametrize("source", ["fit", "checkpoint"])
def test_the_earlier_sampler_may_have_recorded_other_things(source, upgrades, tmp_path, monkeypatch):
    if upgrades:
        monkeypatch.setattr(Toy, "upgraded", lambda self, draws, rates: draws | {"final_sweep": draws["final_count"]})
    with earlier_release(OldDrift()):
        old = quick(draws=2000 if source == "checkpoint" else 1000)
        stop(monkeypatch, 100, lambda: quick(draws=2000, checkpoint=tmp_path))
    new = quick(draws=2000, checkpoint=tmp_path) if source == "checkpoint" else old.resume(1000)
    statistics = new.groups["sample_stats"]
    kept = int(statistics["adapted"][0].isnull().sum())
    assert 50 < kept < 2000 == new.posterior.sizes["draw"]
    xr.testing.assert_equal(new.posterior["mu"][:, :kept], old.posterior["mu"][:, :kept])
    assert not statistics["diverging"][:, :kept].any()
    assert ("final_sweep" in new.posterior) == upgrades
    assert upgrades or "final_sweep" in new.notes[-1]
    assert new.converged
    new.save(tmp_path / "fit.nc")
    assert jb.load(tmp_path / "fit.nc").resume(5).posterior.sizes["draw"] == 2005


def test_a_batch_that_was_taken_over_stops_and_resumes_exactly(tmp_path, monkeypatch, caplog):
    jobs = [(Toy(0.0), RATES), (Toy(0.97), RATES)]
    with earlier_release(OldDrift()):
        old = jb.fit_many(jobs[:1])[0]
        stop(monkeypatch, 3000, lambda: jb.fit_many(jobs, checkpoint=tmp_path))
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    expected = jb.fit_many(jobs, checkpoint=tmp_path)
    xr.testing.assert_equal(expected[0].posterior["level"], old.posterior["level"])
    assert expected[0].resume(5).posterior.sizes["draw"] == old.posterior.sizes["draw"] + 5
    path.write_bytes(content)
    stop(monkeypatch, 60, lambda: jb.fit_many(jobs, checkpoint=tmp_path))
    for resumed, whole in zip(jb.fit_many(jobs, checkpoint=tmp_path), expected, strict=True):
        same(resumed, whole)
        assert resumed.notes == whole.notes
    assert "Resuming" in caplog.text


def test_a_checkpoint_of_a_model_whose_default_has_changed_is_not_used(tmp_path, monkeypatch, caplog):
    with earlier_release(Drift()), monkeypatch.context() as patch:
        patch.setattr(Toy.__dataclass_fields__["memory"], "default", 0.5)
        stop(monkeypatch, 100, lambda: quick(Toy(0.5), draws=2000, checkpoint=tmp_path))
    same(quick(Toy(0.0), draws=2000, checkpoint=tmp_path), quick(Toy(0.0), draws=2000))
    assert "other defaults" in caplog.text
