"""The signals that pybats-detection publishes for Pankratz's telephone calls, and why ours differ where they do."""

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb

TRANSITION, EXCEPTIONAL = np.array([[1.0, 1], [0, 1]]), np.array([[0.2, 1], [1, 0.9]])


@pytest.fixture(scope="module")
def calls(shared):
    return jb.read(shared / "data" / "telephone_calls.csv", support="real")


@pytest.fixture(scope="module")
def published(shared):
    return pd.read_csv(shared / "data" / "telephone_calls_signals.csv", index_col="t")


def next_prior(prior, value):
    """A step of the normal model with a gamma prior for its precision. A skipped value is not discounted."""
    a, R, count, variance = prior
    if value is not None:
        q, error = R[0, 0] + variance, value - a[0]
        ratio = (count + error**2 / q) / (count + 1)
        a, R = a + R[0] * error / q, ratio * (R - np.outer(R[0], R[0]) / q) / 0.9
        count, variance = count + 1, variance * ratio
    return TRANSITION @ a, TRANSITION @ R @ TRANSITION.T, count, variance


def widened(prior):
    return prior[0], prior[1] / EXCEPTIONAL, *prior[2:]


def package_signals(values, *, outliers_during_a_run):
    """The cumulative factor of each signal by its month, from 1. A break is filtered again from its start."""
    priors, found = [(np.array([350.0, 0]), 100 * np.eye(2), 1, 1.0)], {}
    cumulative, run = np.ones(2), np.zeros(2, int)
    for time, value in enumerate(values):
        a, R, _, variance = prior = priors[-1]
        if time >= 40:
            single = np.exp(8 - np.array([4, -4]) * (value - a[0]) / np.sqrt(R[0, 0] + variance))
            run, cumulative = np.where(cumulative < 1, run + 1, 1), single * np.minimum(cumulative, 1)
            outlier = single.min() < 0.135 and (outliers_during_a_run or run.max() == 1)
            broken = single.min() >= 0.135 and (cumulative.min() < 0.135 or run.max() > 2)
            if broken:
                prior = widened(priors[-run.max()])
                for earlier in values[time - run.max() + 1 : time]:
                    prior = next_prior(prior, earlier)
            if outlier or broken:
                found[time + 1], cumulative = cumulative.min(), np.ones(2)
            if outlier:
                priors.append(widened(next_prior(prior, None)))
                continue
        priors.append(next_prior(prior, value))
    return pd.Series(found)


def test_the_packages_rules_give_its_signals_and_one_rule_delays_its_breaks(calls, published):
    found = package_signals(calls.values[:, 0], outliers_during_a_run=False)
    assert found.index.tolist() == published.index.tolist()
    np.testing.assert_allclose(found, published["L"], rtol=1e-4)
    sooner = set(package_signals(calls.values[:, 0], outliers_during_a_run=True).index)
    assert {48, 72, 77, 79, 80, 96} <= sooner
    assert not {82, 97} & sooner


@pytest.mark.slow
def test_our_signals_are_those_that_the_manual_lists(calls, published):
    model = jb.ExtendedDGLM(
        jb.Trend(2, initial_mean=[350, 0], initial_sd=10, evolution=jb.Discount(0.9)),
        precision=jb.Static(initial_mean=0, initial_sd=2),
        family="normal",
        monitor=jb.Monitor(discount=[0.2, 0.9], jump=False, learning=40),
    )
    fit = jb.fit(model, calls)
    found = fit.tables()["signals"]
    found.index = calls.index.get_indexer(found["time"]) + 1
    assert set(found.index) - set(published.index) == {77, 79, 80, 96}
    assert set(published.index) - set(found.index) == {48, 72, 82, 97}
    both = found.index.intersection(published.index)
    assert found["side"][both].tolist() == published["side"][both].str.lower().tolist()
    np.testing.assert_allclose(fit.groups["monitor"]["error"][[47, 71], 0], [2.36, 2.26], atol=0.01)
