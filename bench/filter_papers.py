"""The figures of docs/papers-filters.md: python -m bench.filter_papers DIR [SECTION ...], with the data in DIR."""

import argparse
import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

import jaxbeta as jb
from jaxbeta.config import load_config

CONFIGS = Path(__file__).parents[1] / "configs"
BRAZIL = "brazil_pme_unemployment_total_earlier_vintage.csv"
UK = "uk_expenditure_shares_current_prices.csv"
Tables = Iterator[tuple[str, Any]]


def analysis(name: str, data: Path) -> tuple[Any, jb.Rates]:
    """A config's model and data."""
    config = load_config(CONFIGS / f"{name}.toml")
    return config.model, config.rates(data)


def scores(jobs: dict[Any, tuple[Any, jb.Rates]]) -> pd.DataFrame:
    """The scores of each job, and whether it converged."""
    fits = jb.fit_many(jobs.values())
    return pd.concat([fit.scores().assign(converged=fit.converged) for fit in fits], keys=list(jobs))


def simulated(_: Path) -> Tables:
    rows = {}
    for case in 1, 2, 3:
        known = load_config(CONFIGS / f"dynamic_beta_case_{case}.toml").model
        data, truth = jb.simulate(known, length=100, series=400, seed=case)
        # The paper's series all have means from 0.01 to 0.99.
        kept = (abs(truth["mu"] - 0.5) < 0.49).all("time")
        discounted = eqx.tree_at(lambda model: model.mean.evolution, known, jb.Discount(0.8))
        for name, model in {"known W": known, "discount 0.8": discounted}.items():
            error = jb.fit_many([(model, data)])[0].groups["filtered"]["mu"].sel(moment="mean") - truth["mu"]
            mse = 100 * (error[known.learning :] ** 2).mean("time")[kept].to_series()
            rows[case, name] = {"series": len(mse), "mean": mse.mean(), "error": mse.sem(), "highest": mse.max()}
    yield "Table 2: 100 × MSE of the filtered mean", pd.DataFrame(rows).T


def dynamic_beta(folder: Path) -> Tables:
    model, rates = analysis("dynamic_beta_brazil", folder / BRAZIL)
    pairs = list(itertools.product([0.9, 0.95], [0.98, 0.99]))
    yield "Table 3", model.discount_scores(rates, [0.9, 0.95, 0.98, 0.99]).droplevel("series").loc[pairs]
    options = {"precision": 6000}, {"integration": "laplace"}, {"conversion": "second_order"}, {"equating": "newton"}
    yield "Other settings", scores({str(o): (dataclasses.replace(model, **o), rates) for o in options})
    yield "Precision", jb.fit(dataclasses.replace(model, precision=None), rates).summary().head(1)
    model, rates = analysis("dynamic_beta_arctic_lake", folder / "arctic_lake.csv")
    yield "Arctic lake", scores({34: (model, rates)})
    yield "Its precision", jb.fit(dataclasses.replace(model, precision=None), rates).summary().head(1)


def extended_brazil(folder: Path) -> Tables:
    moving, rates = analysis("extended_dglm_brazil", folder / BRAZIL)
    models = {
        "conjugate": moving,
        "conjugate, constant precision": analysis("extended_dglm_brazil_static", folder / BRAZIL)[0],
        "conjugate, two stages": dataclasses.replace(moving, two_stage=True),
        "moments": dataclasses.replace(moving, updating="moments"),
    }
    yield "One-step scores", scores({name: (model, rates) for name, model in models.items()})
    rows = {}
    for name, model in list(models.items())[:2]:
        steps = jb.fit(model, rates).one_step(interval="hpd", mode=True)[model.learning :]
        covered = steps["observed"].between(steps["lower"], steps["upper"]).mean()
        rows[name] = {"covered": covered, "width": (steps["upper"] - steps["lower"]).mean()}
        if model is moving:
            yield "Table 1", steps.tail(6)
    yield "95% HPD intervals", pd.DataFrame(rows).T


def extended_uk(folder: Path) -> Tables:
    jobs = {name: analysis(f"extended_dglm_uk_{name}", folder / UK) for name in ("var2_pol0", "var2_pol1", "pol2_pol1")}
    yield "Table 2", scores(jobs)
    conjugate = {name: (dataclasses.replace(m, updating="conjugate"), rates) for name, (m, rates) in jobs.items()}
    yield "Table 2 by conjugate updating", scores(conjugate)
    model, rates = jobs["var2_pol1"]
    last = jb.fit(model, rates).in_sample().at(slice(-7, None))
    columns = dict(zip(["mean", "mode", "lower", "upper"], [last.mean(), last.mode(), *last.hpd(0.95)], strict=True))
    yield (
        "Table 3",
        pd.DataFrame({k: v[:, 1] for k, v in ({"y": rates.values[-7:]} | columns).items()}, rates.index[-7:]),
    )
    logs = np.log(rates.to_frame())
    shares = logs.drop(columns="exports")
    ratios, log_jacobian = shares.sub(logs["exports"], axis=0), -shares
    normal = jb.fit(
        load_config(CONFIGS / "extended_dglm_uk_log_ratios.toml").model, jb.read(ratios, support="real")
    ).scores()
    normal[["log_likelihood", "log_predictive_density"]] += log_jacobian[model.learning :].sum().to_numpy()[:, None]
    yield "Table 4: the normal model, with the Jacobian", normal


def updating(folder: Path) -> Tables:
    """One-step predictions use earlier values alone, so these scores are a backtest at every origin."""
    panels = {
        "US industries": jb.read(jb.example_data()),
        "Brazilian regions": jb.read(folder / "brazil_pme_unemployment_by_region.csv"),
    }
    level = jb.Trend(1, evolution=jb.Discount(0.95))
    mean, rows = dataclasses.replace(level, order=2) + jb.Seasonal(12, evolution=jb.Discount(0.98)), {}
    for (name, rates), method in itertools.product(panels.items(), ("moments", "conjugate")):
        fit = jb.fit_many([(jb.ExtendedDGLM(mean, precision=level, updating=method, learning=24), rates)])[0]
        table, flagged = fit.scores(), int((fit.groups["sample_stats"]["status"] > 1).sum())
        density = table["log_predictive_density"].sum() / np.isfinite(rates.values[24:]).sum()
        rows[name, method] = {
            "mad": table["mad"].mean(),
            "log density": density,
            "flagged": flagged,
            "faults": len(fit.faults),
        }
    yield "The default model under each update", pd.DataFrame(rows).T


def main() -> None:
    sections = {f.__name__: f for f in (simulated, dynamic_beta, extended_brazil, extended_uk, updating)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    options = parser.parse_args()
    for name in options.sections or sections:
        for title, table in sections[name](options.folder):
            print(f"{name}: {title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


if __name__ == "__main__":
    main()
