"""Performance over the replicates. Each Monte Carlo error is that of a mean of independent replicates."""

import numpy as np
import pandas as pd
import scipy

_KEYS = ["scenario", "parameter"]


def pointwise(results: pd.DataFrame) -> pd.DataFrame:
    """Each row's share in the summary. A failed replicate has none but its count."""
    error = results["mean"] - results["truth"]
    covered = results["truth"].between(results["lower"], results["upper"]).astype(float)
    return results[[*_KEYS, "truth", "mean", "sd", "rank"]].assign(
        unconverged=results["status"] == "unconverged",
        failed=results["status"] == "failed",
        bias=error,
        squared=error**2,
        coverage=covered.where(error.notna()),
        width=results["upper"] - results["lower"],
        ess=results["ess_bulk"],
    )


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario and parameter."""
    groups = pointwise(results).groupby(_KEYS, sort=False)
    means, errors = groups.mean(), groups.sem()
    # Replicates that all cover have no spread. They get the error that one miss would give, and three such errors
    # are then the 95% limit of the rule of three.
    errors["coverage"] = np.maximum(errors["coverage"], 1 / groups["coverage"].count())
    rmse = np.sqrt(means["squared"])

    def with_error(name: str) -> dict[str, pd.Series]:
        return {name: means[name], f"{name}_mcse": errors[name]}

    columns = {
        "replicates": groups.size(),
        "unconverged": groups["unconverged"].sum(),
        "failed": groups["failed"].sum(),
        "truth": means["truth"],
        **with_error("mean"),
        **with_error("bias"),
        "rmse": rmse,
        "rmse_mcse": errors["squared"] / (2 * rmse.where(rmse > 0, 1)),
        **with_error("sd"),
        **with_error("coverage"),
        **with_error("width"),
        **with_error("ess"),
        "ess_least": groups["ess"].min(),
        **with_error("rank"),
        "rank_p_value": groups["rank"].agg(_uniformity),
    }
    return pd.DataFrame(columns)


def _uniformity(ranks: pd.Series) -> float:
    """The p-value of the Kolmogorov-Smirnov test."""
    return scipy.stats.ks_1samp(ranks.dropna(), lambda x: x).pvalue if ranks.notna().any() else np.nan
