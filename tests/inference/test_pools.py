"""Chains that adapt together: a warm-up that lengthens until they agree, and chains that join a leader."""

import signal

import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta.inference.sampling import runner
from tests.inference.test_runner import LAX, interrupt, same
from tests.toy import SPREAD, Wells, table

RATES = jb.read(table()[["north"]])
EASY, POOR_MODE, EQUAL_MODES = Wells(), Wells(gap=60.0, depth=50.0), Wells(gap=60.0)


def errors(fit):
    """Those of the level from the upper mode, in its deviations, by chain and draw."""
    return (fit.posterior["level"].to_numpy()[..., 0] - RATES.logits.mean()) / SPREAD


def test_chains_that_agree_stop_at_the_shortest_warm_up_with_one_tuning():
    fit = jb.fit(EASY, RATES)
    assert fit.posterior.attrs["warmup"] == Wells.warmup
    assert len(set(fit.groups["chain_state"]["tuning.step"].to_numpy())) == 1


def test_chains_in_a_poor_mode_join_the_others():
    with pytest.warns(jb.ConvergenceWarning, match="R-hat"):
        left = jb.fit(POOR_MODE, RATES, warmup=Wells.warmup, draws=100)
    assert (errors(left).mean(1) < -50).tolist() == [False, True, False, True]

    fit = jb.fit(POOR_MODE, RATES)
    found, size = errors(fit), fit.summary()["ess_bulk"].item()
    assert fit.posterior.attrs["warmup"] > Wells.warmup
    assert abs(found.mean()) < 4 / np.sqrt(size)
    assert abs(found.std() - 1) < 4 / np.sqrt(min(size, found.size / 3))
    assert np.abs(np.corrcoef(found) - np.eye(4)).max() < 4 * np.sqrt(3 / found.shape[1])


def test_chains_in_equal_modes_warm_up_for_as_long_as_they_may_and_fail_the_verdict():
    with pytest.warns(jb.ConvergenceWarning, match="R-hat"):
        fit = jb.fit(EQUAL_MODES, RATES, draws=100)
    assert fit.posterior.attrs["warmup"] == 8 * Wells.warmup


def test_a_job_is_the_same_in_any_batch_and_in_any_legs(monkeypatch):
    jobs = [(model, RATES) for model in (EASY, POOR_MODE, EASY)]
    whole = jb.fit_many(jobs, streams=[7, 8, 9])
    assert whole[0].posterior.attrs["warmup"] < whole[1].posterior.attrs["warmup"]
    monkeypatch.setattr(runner, "CALL_SECONDS", 0)
    for fit, job, stream in zip(whole, jobs, [7, 8, 9], strict=True):
        same(fit, jb.fit_many([job], streams=[stream])[0])


@pytest.mark.parametrize("after", [50, Wells.warmup - 1, Wells.warmup + 10, 8 * Wells.warmup + 50])
def test_a_checkpoint_resumes_exactly_whichever_jobs_have_settled(after, tmp_path, monkeypatch):
    jobs = [(EASY, RATES), (POOR_MODE, RATES)]
    expected = jb.fit_many(jobs, draws=100)
    monkeypatch.setattr(runner, "CALL_SECONDS", 0)
    interrupt(monkeypatch, after, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        jb.fit_many(jobs, draws=100, checkpoint=tmp_path)
    for resumed, whole in zip(jb.fit_many(jobs, draws=100, checkpoint=tmp_path), expected, strict=True):
        same(resumed, whole)
        assert resumed.posterior.attrs["warmup"] == whole.posterior.attrs["warmup"]


def test_a_saved_fit_resumes_exactly_after_a_longer_warm_up(tmp_path):
    jb.fit(POOR_MODE, RATES, draws=50, **LAX).save(tmp_path / "fit.nc")
    resumed, whole = jb.load(tmp_path / "fit.nc").resume(50), jb.fit(POOR_MODE, RATES, draws=100, **LAX)
    same(resumed, whole)
    assert resumed.posterior.attrs["warmup"] == whole.posterior.attrs["warmup"]
