"""Later data for the models that sample."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.results.inputs import with_later
from tests.toy import Drift, Toy, table

PANEL = 24  # As many series as there are times in the end, so that either axis could be taken for time.


class Marking(Drift):
    """Its state also counts the sweeps that each time has been through."""

    def init(self, key, problem):
        state, tuning = super().init(key, problem)
        return (*state, jnp.zeros((len(problem["logits"]), PANEL), int)), tuning

    def step(self, key, state, problem, tuning):
        moved, info = super().step(key, state, problem, tuning)
        return (*moved, state[2] + 1), info


class Continuing(Marking):
    def carry_over(self, state, fresh, problem):
        return state


class Updating(Toy):
    update_warmup: ClassVar = 7

    def sampler(self, name):
        return Marking() if name == "fresh" else Continuing()


DATA, RUN = table(), {"chains": 2, "draws": 400}


def ends(fit):
    """The sweeps that each time has had in the last chain, and how often that has adapted."""
    state = fit.groups["chain_state"]
    return state["state.2"].to_numpy()[::PANEL][-len(fit.data.index) :].tolist(), int(state["tuning"][-1])


def assert_same_posterior(first, second):
    first, second = (fit.summary().dropna(subset="mcse") for fit in (first, second))
    assert len(first)
    assert ((first["mean"] - second["mean"]).abs() < 4 * np.hypot(first["mcse"], second["mcse"])).all()


@pytest.fixture(scope="module")
def early():
    return jb.fit(Updating(), DATA[:-2], **RUN)


def test_saved_chains_go_on_to_the_posterior_of_all_the_data(early, tmp_path):
    early.save(tmp_path / "fit.nc")
    later = jb.load(tmp_path / "fit.nc").update(1.7 * DATA[-2:].clip(upper=30))
    assert ends(later) == ([450 + 407] * 22 + [407] * 2, 50 + 7)
    assert "after 7 sweeps" in later.notes[-1]
    assert_same_posterior(later, jb.fit(Updating(), later.data, seed=1, **RUN))
    with pytest.raises(AssertionError):
        assert_same_posterior(later, early)
    assert ends(later.resume(10))[0][-1] == 417


def test_a_sampler_that_cannot_go_on_keeps_its_tuning_and_warms_up_in_full():
    later = jb.fit(Updating(), DATA[:-2], sampler="fresh", **RUN).update(DATA[-2:])
    assert ends(later) == ([450] * 24, 100)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda state: state.assign_attrs(release="0.0.1"), "another release"),
        (lambda state: state.drop_vars("state.2"), "do not suit"),
    ],
)
def test_other_chains_are_left_behind(early, change, reason):
    groups = early.groups | {"chain_state": change(early.groups["chain_state"])}
    later = dataclasses.replace(early, groups=groups).update(DATA[-2:])
    assert ends(later) == ([450] * 24, 50)
    assert reason in later.notes[-1]


@pytest.mark.slow
def test_an_autoregression_is_fitted_afresh():
    model = jb.BetaAutoregression(order=1)
    later = jb.fit(model, DATA[:-1]).update(DATA[-1:])
    assert "afresh" in later.notes[-1]
    pd.testing.assert_frame_equal(later.summary(), jb.fit(model, DATA).summary())


@pytest.mark.parametrize("model", [jb.HierarchicalBeta(), jb.BetaRegression(jb.Fourier(12, 1))], ids=lambda m: m.kind)
def test_the_priors_stay_and_a_first_value_on_a_bound_gets_a_cutpoint(model):
    rates = jb.read(DATA)
    model = model.resolve(rates)
    assert repr(model.continued(with_later(rates, [20, 30], model, None))) == repr(model)
    for row, cutpoints in ([0, 30], "lower"), ([20, 100], "both"):
        rates = with_later(rates, row, model, None)
        wider = model.continued(rates)
        assert (wider.observation.cutpoints, repr(wider.mean), rates.boundary) == (cutpoints, repr(model.mean), "keep")
        model = wider
    assert np.isnan(with_later(jb.read(DATA, boundary="missing"), [0, 30], model, None).values[-1, 0])
    with pytest.raises(jb.InputError, match="bound"):
        with_later(jb.read(DATA), [0, 30], jb.BetaAutoregression(), None)


@pytest.mark.parametrize(
    ("data", "options", "row", "expected"),
    [
        (DATA.round(), {}, [1, 0], [1 / 2000, 0]),
        (DATA, {"bounds": (0, 100)}, [1, 20], [0.01, 0.2]),
        (DATA / 100, {}, [1, 0], [1, 0]),
    ],
    ids=["counts", "percent", "proportions"],
)
def test_later_values_are_counts_only_if_the_earlier_ones_were(data, options, row, expected):
    rates, model = jb.read(data, trials=200, **options), jb.HierarchicalBeta()
    longer = with_later(rates, row, model, [2000, 50])
    np.testing.assert_allclose([longer.values[-1], longer.trials[-1]], [expected, [2000, 50]])
    assert with_later(rates, row, model, 30).trials[-1].tolist() == [30, 30]
    with pytest.raises(jb.InputError, match="trials="):
        with_later(rates, row, model, None)


def test_the_chains_of_a_superchain_go_on_from_one_point():
    earlier = jb.fit(Updating(0.5), DATA[:-2], chains=64, draws=100)
    with pytest.warns(jb.ConvergenceWarning, match="R-hat"):
        frozen = dataclasses.replace(earlier, model=Updating(1.0)).update(DATA[-2:])
    starts = frozen.posterior["level"][:, 0, 0].to_numpy().reshape(8, 8)
    np.testing.assert_allclose(starts, np.tile(earlier.posterior["level"][:8, -1, 0], (8, 1)))
