"""The default model's update against a new fit of the same data."""

import numpy as np
import pytest
from scipy.special import expit

import jaxbeta as jb
from tests.inference.test_update import assert_same_posterior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")]


@pytest.mark.parametrize("length", [63, 64], ids=["within the padding", "beyond it"])
def test_an_update_with_a_precise_surprise_mixes_and_agrees_as_a_new_fit_does(length):
    logits = np.random.default_rng(0).normal(0, 0.2, (length + 1, 3)).cumsum(0) - np.arange(3)
    logits[-1] = logits[-2] + np.array([0.7, -0.7, 0.7])
    rates = expit(logits)
    later = jb.fit(jb.HierarchicalBeta(), rates[:-1], draws=1000).update(rates[-1:])
    afresh = jb.fit(later.model, rates, draws=1000, seed=1)
    ours, theirs = (fit.groups["sample_stats"].mean() for fit in (later, afresh))
    assert "Went on" in later.notes[-1]
    assert ours["acceptance_rate"] > 0.85 * theirs["acceptance_rate"]
    assert ours["n_steps"] < 2 * theirs["n_steps"]
    assert_same_posterior(later, afresh)
