"""Maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxbeta as jb

pytestmark = pytest.mark.heavy


def test_it_finds_the_top_of_scipys_likelihood_with_any_base():
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 104, 60)

    def shapes(free):
        predictor = np.c_[0 * x, free[0] + free[1] * (x - 102), free[2] + free[3] * (x - 102)]
        return special.softmax(predictor, axis=1) * np.exp(free[4])

    truth = [0.5, 0.3, -0.5, -0.2, 3]
    shares = np.array([rng.dirichlet(row) for row in shapes(truth)])

    def cost(free):
        terms = (shapes(free) - 1) * np.log(shares) - special.gammaln(shapes(free))
        return -terms.sum() - len(x) * special.gammaln(np.exp(free[4]))

    top = optimize.minimize(cost, truth)
    frame, model = pd.DataFrame(shares, columns=list("abc")).assign(x=x), jb.DynamicDirichlet(jb.Regression("x"))
    based, centred = (model.maximum_likelihood(frame, base=base) for base in ("a", None))
    rows = ["mean_x[b]", "mean_x[c]", "log_precision"]
    np.testing.assert_allclose(based["estimate"][rows], top.x[[1, 3, 4]], atol=1e-4)
    np.testing.assert_allclose(based["estimate"]["mean_intercept[b]"], top.x[0] - 102 * top.x[1], atol=0.01)
    np.testing.assert_allclose([based["log_likelihood"].iloc[0], centred["log_likelihood"].iloc[0]], -top.fun)
    slopes = centred["estimate"][["mean_x[a]", "mean_x[b]", "mean_x[c]"]].to_numpy()
    np.testing.assert_allclose([*(slopes[1:] - slopes[0]), slopes.sum()], [*top.x[[1, 3]], 0], atol=1e-4)

    with pytest.raises(jb.InputError, match="needs static coefficients"):
        jb.DynamicDirichlet(jb.Trend(1)).maximum_likelihood(frame[list("abc")])
    with pytest.raises(jb.InputError, match="collinear"):
        jb.DynamicDirichlet(jb.Regression(["x", "z"])).maximum_likelihood(frame.assign(z=2 * x))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "mean"), [("null", None), ("linear", jb.Regression("depth"))])
def test_it_gives_the_published_fits_of_the_arctic_lake(shared, name, mean):
    published = pd.read_csv(shared / "data/published_estimates.csv", index_col=[0, 1])
    published = published.loc[published.index.get_level_values(0) == f"arctic_mean_precision_{name}"].droplevel(0)
    options = {"columns": ["sand", "silt", "clay"], "time": "none", "base": "sand"}
    found = jb.DynamicDirichlet(mean).maximum_likelihood(shared / "data/arctic_lake.csv", **options)
    assert found["log_likelihood"].iloc[0] == pytest.approx(published.loc["loglik"].iloc[0], abs=1e-5)
    for label, expected in published.drop("loglik").iterrows():
        row = label if label == "log_precision" else "mean_{1}[{0}]".format(*label.split("_"))
        np.testing.assert_allclose(found.loc[row, ["estimate", "std_error"]], expected, atol=1e-4)
