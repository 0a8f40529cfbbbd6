"""Effective draws a second on the reference problems, against NUTS in NumPyro and Stan and the paper's sampler."""

import math
import sys
import tempfile
from pathlib import Path
from statistics import median

from bench.launch import Launch, launch
from bench.peers import numpyro_hierarchical, stan_hierarchical
from bench.reference import Run, quality
from bench.table import Row, skipped

# The least ratio to the faster NUTS, the seeds, and the draws of each chain in NumPyro and in Stan.
PROBLEMS = {"pme_dynamic": (50, 3, 12_000, 4000), "pme_static": (20, 3, 4000, 2000), "noisy_gaps": (3, 7, 2000, 2000)}
_MAIN, _RATE = "pme_dynamic", "Effective draws a second"


def _ours(problem: Path, folder: Path, seed: int, *options: str) -> Run:
    """A run of fixed length, since stopping at convergence would favour lucky estimates of the ESS."""
    run = launch([f"--config={problem}/model.toml", f"--seed={seed}", "--horizon=0", *options], folder)
    return Run(*quality(problem, run.posterior), 0, run.sampling_seconds, run.start_seconds)


def _described(runs: list[Run]) -> str:
    rates, sizes = (", ".join(f"{float(f'{getattr(r, field):.3g}'):g}" for r in runs) for field in ("rate", "ess"))
    divergences = sum(run.divergences for run in runs)
    return (
        f"{rates} (ESS {sizes}; R-hat to {max(r.r_hat for r in runs):.3f}"
        + f"; {divergences} divergences" * bool(divergences)
        + ")"
    )


def _rate_row(name: str, ours: list[Run], peers: dict[str, list[Run]], target: float | None) -> Row:
    rate, best = median(run.rate for run in ours), max(median(run.rate for run in runs) for runs in peers.values())
    note = "; ".join(f"{who} {_described(runs)}" for who, runs in ({"jaxbeta": ours} | peers).items())
    verdict = ("", None) if target is None else (f"≥ {target}×", rate / best >= target)
    return Row(f"{_RATE}, {name}", rate, best, "1/s", rate / best, *verdict, note)


def _cold_rows(colds: list[Launch], numpyro: list[Run]) -> list[Row]:
    seconds, warm_up = median(run.seconds for run in colds), median(run.startup_seconds for run in numpyro)
    met, gigabytes = seconds < warm_up and all(run.converged for run in colds), max(run.gigabytes for run in colds)
    name = f"Whole process, cold, to convergence on `{_MAIN}`, over NumPyro's warm-up"
    return [
        Row(
            name, seconds, warm_up, "s", seconds / warm_up, "< 1×", met, ", ".join(f"{r.seconds:.0f} s" for r in colds)
        ),
        Row("Peak memory of that process", gigabytes, math.nan, "GB", math.nan, "< 2", gigabytes < 2),
    ]


def _problem_rows(problem: Path, quick: bool) -> list[Row]:
    target, seeds, *draws = PROBLEMS[problem.name]
    for_numpyro, for_stan = ({"draws": 50, "warmup": 50} if quick else {"draws": count} for count in draws)
    paper = [
        "--sampler=gibbs",
        "--chains=2",
        *(["--draws=100"] if quick else ["--draws=1000", "--thin=100", "--warmup=10000"]),
    ]
    colds, ours, gibbs, numpyro, stan = [], [], [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(1 if quick else seeds):  # The samplers take turns, since a shared machine's speed drifts.
            if problem.name == _MAIN:
                colds.append(launch([f"--config={problem}/model.toml", f"--seed={seed}"], Path(scratch, str(seed))))
                gibbs.append(_ours(problem, Path(scratch, "0"), seed, *paper))
            ours.append(_ours(problem, Path(scratch, "0"), seed, f"--draws={200 if quick else 3000}"))
            numpyro.append(numpyro_hierarchical.run(problem, seed, **for_numpyro))
            if run := stan_hierarchical.run(problem, seed, **for_stan):
                stan.append(run)
    peers = {"NumPyro": numpyro} | ({"Stan": stan} if stan else {})
    print(problem.name, ours, gibbs, peers, file=sys.stderr)

    rows = [_rate_row(f"`{problem.name}`, over {'the faster NUTS' if stan else 'NumPyro'}", ours, peers, target)]
    if colds:
        rows += [_rate_row(f"`{_MAIN}`, over the paper's sampler", ours, {"Gibbs": gibbs}, None)]
        rows += _cold_rows(colds, peers["NumPyro"])
    return rows


def measure(quick: bool, problems: Path | None = None) -> list[Row]:
    if problems is None:
        return [skipped(_RATE, "", "--problems must name the folder of reference problems")]
    return [row for name in PROBLEMS for row in _problem_rows(problems / name, quick)]
