"""Save a filter with an uncentred covariate: `python save_covariate.py FOLDER`, under the release to be kept."""

import sys
from pathlib import Path

import numpy as np

import jaxbeta as jb

if __name__ == "__main__":
    table = jb.example_data().iloc[:29][["finance"]].assign(x=5 + np.cos(np.arange(29)))
    rates = jb.read(table, columns=["finance"], covariates=["x"]).head(26)
    fit = jb.fit(jb.DynamicBeta(jb.Trend(1) + jb.Regression("x"), precision=500), rates)
    fit.save(Path(sys.argv[1]) / "dynamic_beta_covariate.nc")
    fit.forecast(3).to_csv(Path(sys.argv[1]) / "dynamic_beta_covariate_forecast.csv", index=False)
