import re
from pathlib import Path

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy.stats import multivariate_normal


@pytest.mark.slow
def test_the_manuals_numpyro_examples_match_quadrature():
    page, names = Path(__file__).parents[3] / "docs" / "state-space.md", {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)

    (times,) = np.nonzero(~np.isnan(names["y"][:, 0]))
    walk, unit = np.minimum.outer(times, times) + 1, np.eye(len(times))
    grid = (np.mgrid[:50, :50].reshape(2, -1).T + 0.5) / 50
    density = [multivariate_normal.pdf(names["y"][times, 0], cov=1 + a**2 * walk + b**2 * unit) for a, b in grid]
    exact = np.average(grid, 0, density * np.exp(-2 * (grid**2).sum(1)))
    for run in "marginal", "joint":
        sd = np.asarray(names[run].get_samples()["sd"])
        assert (np.abs(sd.mean(0) - exact) < 4 * sd.std(0) / np.sqrt(effective_sample_size(sd[None]))).all()
