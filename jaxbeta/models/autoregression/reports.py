"""The paper's tables: order probabilities, estimates given an order, and diagnostics of the chains."""

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from jaxbeta.errors import InputError
from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta.inference.diagnostics.summary import Summarised, band


def order_probabilities(posterior: xr.Dataset) -> pd.DataFrame:
    """The share of the draws at each order, a column a series."""
    orders = pd.RangeIndex(1, posterior.sizes["lag"], name="order")
    shares = (posterior["order"].to_numpy()[:, :, None] == orders.to_numpy()[:, None]).mean(axis=(0, 1))
    return pd.DataFrame(shares, orders, posterior.indexes["series"])


def given_order(posterior: xr.Dataset, order: int | None, level: float) -> pd.DataFrame:
    """The parameters' moments and intervals over the draws at `order`, or at each series' most probable order.

    A series with no such draw is left out.
    """
    rows = {}
    for name, probabilities in order_probabilities(posterior).items():
        own, chosen = posterior.sel(series=name), probabilities.idxmax() if order is None else order
        kept = own["order"].to_numpy() == chosen
        if not kept.any():
            continue
        draws = np.column_stack([own["coefficients"].to_numpy()[kept, : chosen + 1], own["precision"].to_numpy()[kept]])
        labels = [*(f"coefficients[{name}, {lag}]" for lag in range(chosen + 1)), f"precision[{name}]"]
        for label, (mean, _, lower, upper), sd in zip(labels, band(draws, level).T, draws.std(0), strict=True):
            rows[label] = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "order": chosen, "draws": len(draws)}
    if not rows:
        raise InputError(f"No draw has order {order}. Fit the model with that order fixed.")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def diagnostics(rows: Summarised, statistics: xr.Dataset, spacing: int) -> pd.DataFrame:
    """Each row's acceptance rate and ESS, and the Kolmogorov-Smirnov test of its chains' first halves against the rest.

    The test takes every `spacing`-th draw, as it assumes independence. The order's acceptance is that of the jump.
    """
    half = rows.draws.shape[2] // 2
    first, second = (rows.draws[..., start : start + half : spacing] for start in (0, half))
    test = np.full((2, len(rows.labels)), np.nan)
    if half > spacing:
        test = np.array(scipy.stats.ks_2samp(first, second, axis=(1, 2), method="asymp"))
    moves = ["jump_acceptance" if label.startswith("order") else "acceptance" for label in rows.labels]
    columns = {"acceptance": [float(statistics[move].mean()) for move in moves], "ess": mixing(rows.draws)[1]}
    columns |= {"ks_statistic": test[0], "ks_p_value": test[1]}
    return pd.DataFrame(columns, pd.Index(rows.labels, name="parameter"))
