"""How `shares.nc` and its forecast were made. They stand for what users have saved, so leave them as they are."""

from pathlib import Path

import numpy as np

import jaxbeta as jb

if __name__ == "__main__":
    here, model = Path(__file__).parent, jb.DynamicDirichlet()
    data = jb.simulate(model, length=12, series=["a", "b", "c"], frequency="quarterly", parameters={"precision": 500})
    percent = (100 * data.data.to_frame()).round(1)
    percent.iloc[4, 0] = percent.iloc[7] = np.nan
    fit = jb.fit(model, percent, chains=2, warmup=100, draws=15, thin=4)
    fit.save(here / "shares.nc")
    fit.forecast(3).to_csv(here / "shares_forecast.csv", index=False)
