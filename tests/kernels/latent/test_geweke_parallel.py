"""Joint-distribution tests of the sampler that is parallel in time."""

import numpy as np
import pytest

from jaxbeta_kernels.latent.parallel import Parallel
from jaxbeta_kernels.statespace.feedback import Feedback
from tests.kernels.latent.test_geweke import CASES, limit, scores

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def parallel_scores(case):
    return scores(Parallel(), *CASES[case][1:], 1500)


@pytest.mark.parametrize("case", ["static-one-series", "half-normal", "independent-ordered", "wishart-pairs"])
def test_a_sweep_keeps_the_joint_distribution(case):
    z = parallel_scores(case)
    assert np.abs(z).max() < limit(z)


def test_a_map_that_is_not_its_inverses_inverse_is_found(monkeypatch):
    products = Feedback.products

    def without_the_earlier_draws(self, *given):
        return products(self._replace(initial=self.initial._replace(earlier=0 * self.initial.earlier)), *given)

    monkeypatch.setattr(Feedback, "products", without_the_earlier_draws)
    z = parallel_scores("static-one-series")
    assert np.abs(z).max() > limit(z)
