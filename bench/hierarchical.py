"""Effective draws a second on the reference problems, against NUTS in NumPyro and Stan and the paper's sampler."""

import math
import os
import sys
import tempfile
from pathlib import Path
from statistics import median

from bench.launch import launch
from bench.peers import numpyro_hierarchical, stan_hierarchical
from bench.reference import Run, quality
from bench.table import Row, skipped

# The least ratio to the faster NUTS, and the draws of each NUTS chain.
PROBLEMS = {"pme_dynamic": (50, 2000), "pme_static": (20, 1000), "noisy_gaps": (3, 1000)}
_RATE = "Effective draws a second"


def _ours(problem: Path, folder: Path, seed: int, *options: str) -> Run:
    """A run of fixed length, since stopping at convergence would favour lucky estimates of the ESS."""
    run = launch([f"--config={problem}/model.toml", f"--seed={seed}", "--horizon=0", *options], folder)
    return Run(*quality(problem, run.posterior), 0, run.sampling_seconds, run.start_seconds)


def _described(runs: list[Run]) -> str:
    rates, sizes = (", ".join(f"{getattr(run, field):.3g}" for run in runs) for field in ("rate", "ess"))
    divergences = sum(run.divergences for run in runs)
    return (
        f"{rates} (ESS {sizes}; R-hat to {max(r.r_hat for r in runs):.3f}"
        + f"; {divergences} divergences" * bool(divergences)
        + ")"
    )


def _problem_rows(problem: Path, seeds: range, quick: bool) -> list[Row]:
    (target, draws), name = PROBLEMS[problem.name], f"`{problem.name}`"
    lengths = {"draws": 50, "warmup": 50} if quick else {"draws": draws}
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch) / str(seed if problem.name == "pme_dynamic" else 0) for seed in seeds]
        colds = []
        for seed, folder in zip(seeds, folders, strict=True) if problem.name == "pme_dynamic" else ():
            colds.append(launch([f"--config={problem}/model.toml", f"--seed={seed}"], folder))
        ours = [
            _ours(problem, f, seed, f"--draws={200 if quick else 2500}") for seed, f in zip(seeds, folders, strict=True)
        ]
        length = ["--draws=100"] if quick else ["--draws=1000", "--thin=10", "--warmup=3000"]
        gibbs = [_ours(problem, folders[0], seed, "--sampler=gibbs", "--chains=2", *length) for seed in seeds if colds]
    peers = {"NumPyro": [numpyro_hierarchical.run(problem, seed, **lengths) for seed in seeds]}
    stan_seeds = seeds[: int(os.environ.get("STAN_SEEDS", len(seeds)))]
    if stan := [run for seed in stan_seeds if (run := stan_hierarchical.run(problem, seed, **lengths))]:
        peers["Stan"] = stan
    print(name, ours, gibbs, peers, file=sys.stderr)

    rate, best = median(run.rate for run in ours), max(median(run.rate for run in runs) for runs in peers.values())
    note = "; ".join(f"{who} {_described(runs)}" for who, runs in ({"jaxbeta": ours} | peers).items())
    note += "" if stan else "; Stan not run"
    rows = [
        Row(
            f"{_RATE}, {name}, over the faster NUTS",
            rate,
            best,
            "1/s",
            rate / best,
            f"≥ {target}×",
            rate / best >= target,
            note,
        )
    ]
    if colds:
        slow, warm_up = median(run.rate for run in gibbs), median(run.startup_seconds for run in peers["NumPyro"])
        seconds, gigabytes = median(run.seconds for run in colds), max(run.gigabytes for run in colds)
        met, note = (
            seconds < warm_up and all(run.converged for run in colds),
            ", ".join(f"{r.seconds:.0f} s" for r in colds),
        )
        rows += [
            Row(
                f"{_RATE}, {name}, over the paper's sampler",
                rate,
                slow,
                "1/s",
                rate / slow,
                "",
                None,
                _described(gibbs),
            ),
            Row(
                f"Whole process, cold, to convergence on {name}, over NumPyro's warm-up",
                seconds,
                warm_up,
                "s",
                seconds / warm_up,
                "< 1×",
                met,
                note,
            ),
            Row("Peak memory of that process", gigabytes, math.nan, "GB", math.nan, "< 2", gigabytes < 2),
        ]
    return rows


def measure(quick: bool, problems: Path | None = None) -> list[Row]:
    """Stan takes the longest by far; STAN_SEEDS lowers its number of runs."""
    if problems is None:
        return [skipped(_RATE, "", "--problems must name the folder of reference problems")]
    return [row for name in PROBLEMS for row in _problem_rows(problems / name, range(1 if quick else 3), quick)]
