import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxbeta_kernels.dirichlet import density

pytestmark = pytest.mark.usefixtures("x64")
TIMES = 40
log_density, scoring = jax.jit(density.log_density), jax.jit(density.scoring)


def rows(low, high):
    """Log shares, predictors and log precisions between two limits."""
    rng = np.random.default_rng(0)
    predictor, log_precision = rng.normal(3, 1.5, (4, TIMES)), rng.uniform(low, high, TIMES)
    shapes = special.softmax(predictor, axis=0) * np.exp(log_precision)
    return special.log_softmax(stats.loggamma.rvs(shapes, random_state=rng), axis=0), predictor, log_precision


def test_it_is_scipys_and_missing_parts_leave_the_dirichlet_of_the_rest():
    log_y, predictor, log_precision = rows(3, 8)
    log_y[0, 5:20] = log_y[2, 10:20] = log_y[1, 15:20] = log_y[3, 18:20] = np.nan
    shapes, expected = special.softmax(predictor, axis=0) * np.exp(log_precision), np.zeros(TIMES)
    for time, seen in enumerate(~np.isnan(log_y.T)):
        if seen.any():
            log_y[seen, time] = special.log_softmax(log_y[seen, time])
        if seen.sum() > 1:
            expected[time] = stats.dirichlet.logpdf(np.exp(log_y[seen, time]), shapes[seen, time])
    np.testing.assert_allclose(log_density(log_y, predictor, log_precision), expected, atol=1e-9)


@pytest.mark.parametrize("limits", [(-3, 1), (20, 30)])
def test_it_stays_accurate_where_log_gammas_cancel_or_shares_underflow(limits):
    given = rows(*limits)

    def exact(log_y, predictor, log_precision):
        log_total = mpmath.log(sum(map(mpmath.exp, log_y)))
        shapes = [mpmath.exp(log_precision) * mpmath.exp(x) / sum(map(mpmath.exp, predictor)) for x in predictor]
        terms = ((a - 1) * (x - log_total) - mpmath.loggamma(a) for a, x in zip(shapes, log_y, strict=True))
        return float(mpmath.loggamma(sum(shapes)) + sum(terms))

    with mpmath.workdps(50):
        expected = list(map(exact, *(x.T.tolist() for x in given)))
    np.testing.assert_allclose(log_density(*given), expected, rtol=1e-10, atol=1e-7)


def test_scoring_has_the_score_and_the_expected_information():
    log_y, predictor, log_precision = rows(0, 6)
    found, mean = scoring(log_y, predictor, log_precision), special.softmax(predictor, axis=0)
    shapes = mean * np.exp(log_precision)
    slopes = shapes[:, None] * (np.eye(4)[..., None] - mean)  # Of each shape, in each predictor.
    information = np.einsum("kit,kt,kjt->ijt", slopes, special.polygamma(1, shapes), slopes)
    np.testing.assert_allclose(found.matrix, information, rtol=1e-8, atol=1e-10)
    score = np.einsum("kit,kt->it", slopes, log_y - special.digamma(shapes))
    np.testing.assert_allclose(found.linear - (information * predictor).sum(1), score, atol=1e-8)
