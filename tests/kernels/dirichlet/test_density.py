import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxbeta_kernels.observations import Given, dirichlet

pytestmark = pytest.mark.usefixtures("x64")
TIMES = 40
log_density = jax.jit(dirichlet.log_density)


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


def test_a_share_has_the_score_and_the_expected_information_of_a_gamma_variable():
    log_y, predictor, log_precision = rows(0, 6)
    given = Given(special.log_softmax(predictor, axis=0), log_precision)
    slope, information = jax.jit(dirichlet.Share().scoring)(log_y, given, given.predictor - log_y)
    shapes = np.exp(given.predictor + log_precision)
    np.testing.assert_allclose(slope, shapes * (log_y + log_precision - special.digamma(shapes)), atol=1e-8)
    np.testing.assert_allclose(information, shapes**2 * special.polygamma(1, shapes), rtol=1e-8)
