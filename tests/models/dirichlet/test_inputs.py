"""What the model makes of data and components, before any sampling."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.models.dirichlet import defaults, rows


def table(length=40, parts="abcd"):
    walks = np.random.default_rng(0).normal(size=(length, len(parts))).cumsum(0) * np.linspace(0.05, 0.15, len(parts))
    shares = np.exp(walks) / np.exp(walks).sum(1, keepdims=True)
    return pd.DataFrame(shares, pd.date_range("2000-01-01", periods=length, freq="QS"), list(parts))


def test_rounded_rows_are_rescaled_with_a_note():
    rates = jb.read((100 * table()).round())
    assert "sum to 100" in rows.notes(rates)[0]
    (problem,) = jb.DynamicDirichlet().resolve(rates).problems(rates)
    np.testing.assert_allclose(np.exp(problem.values), rates.values / rates.values.sum(1, keepdims=True))
    assert rows.notes(jb.read(table())) == []


@pytest.mark.parametrize(("factor", "remedy"), [(0.9, "add the remainder"), (1.1, "a total")])
def test_a_row_that_does_not_add_up_is_named(factor, remedy):
    frame = 100 * table()
    frame.iloc[5] *= factor
    with pytest.raises(jb.InputError, match=f"2001-04-01 sum to {100 * factor:g}, not 100.*{remedy}"):
        jb.fit(jb.DynamicDirichlet(), frame)


def test_zeros_stop_the_fit_unless_they_are_missing_or_nudged():
    frame = table()
    frame.iloc[3] = [0, 0, 0, 1 - 1e-9]
    frame.iloc[4] = [0, 0.2, 0.3, 0.5]
    with pytest.raises(jb.InputError, match="boundary"):
        jb.fit(jb.DynamicDirichlet(), frame)
    missing, nudged = (jb.read(frame, boundary=rule) for rule in ("missing", "nudge"))
    np.testing.assert_allclose(np.exp(rows.log_shares(missing)[3:5]), [[np.nan] * 4, [np.nan, 0.2, 0.3, 0.5]])
    rows.require_shares(nudged)
    np.testing.assert_allclose(np.exp(rows.log_shares(nudged)).sum(1), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dispersion": jb.Trend(1) + jb.Offsets()}, "share one precision"),
        ({"mean": jb.Trend(1, evolution=jb.Pooled(0.1))}, "inside Independent"),
        ({"mean": jb.Trend(1, evolution=jb.Discount(0.9))}, "Replace Discount"),
        ({"mean": jb.Lags(1)}, "cannot use Lags"),
    ],
)
def test_components_without_a_meaning_are_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.DynamicDirichlet(**options)


def test_one_series_is_refused():
    with pytest.raises(jb.InputError, match="two or more"):
        jb.fit(jb.DynamicDirichlet(), table()[["a"]])


def test_reordering_the_columns_only_reorders_the_default_priors():
    frame, order = table(), [2, 0, 3, 1]
    frame.iloc[3:9, 1] = np.nan
    first, second = (jb.DynamicDirichlet().resolve(jb.read(f)) for f in (frame, frame.iloc[:, order]))
    (one,), (other,) = first.problems(jb.read(frame)), second.problems(jb.read(frame.iloc[:, order]))

    def by_part(problem):
        return jax.tree.leaves((problem.mean.moving, problem.mean.fixed, problem.mean.relative))

    for own, reordered in zip(by_part(one), by_part(other), strict=True):
        np.testing.assert_allclose(own[order], reordered, atol=1e-12)
    for own, same in zip(*(jax.tree.leaves((p.mean.prior, p.dispersion)) for p in (one, other)), strict=True):
        np.testing.assert_allclose(own, same)


def test_each_parts_roughness_is_found_from_the_ratios():
    np.testing.assert_allclose(defaults.part_sizes(jb.read(table(750))).roughness, np.linspace(0.05, 0.15, 4), 0.2)
