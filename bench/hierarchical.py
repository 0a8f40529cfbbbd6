"""Effective draws a second on the reference problems, and each contestant's distance from the reference posterior.

The peers are NUTS in NumPyro, Stan and nutpie, Laplace's method in TMB, the paper's sampler, and an earlier release.
`cold` stands for our whole process with an empty cache, beside NumPyro's compilation and warm-up.
"""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bench.launch import Launch, launch
from bench.panels import is_chosen
from bench.peers import numpyro_level, numpyro_nuts, nutpie_nuts, stan_hierarchical, tmb_hierarchical
from bench.peers.hierarchical_problem import WARMUP
from bench.process import cache
from bench.reference import Run, quality
from bench.table import Row, figure, skipped
from jaxbeta.errors import require_known


class Contest(NamedTuple):
    """The least ratio to the fastest NUTS, and how NUTS runs. Stan and TMB have only the problems without forms."""

    target: float | None
    seeds: int
    numpyro_draws: int
    stan_draws: int
    target_accept: Sequence[float]
    forms: Sequence[str] = ()
    mass_matrices: Sequence[str] = nutpie_nuts.MASS_MATRICES


PROBLEMS = {
    "pme_dynamic": Contest(150, 3, 12_000, 4000, (0.8, 0.95)),
    "pme_static": Contest(20, 3, 4000, 2000, (0.8, 0.95)),
    "noisy_gaps": Contest(3, 7, 2000, 2000, (0.8, 0.9)),
    "zeros_and_ones": Contest(5, 3, 4000, 0, (0.7,), ("cosines",)),
    "counts": Contest(5, 3, 4000, 0, (0.7,), ("cosines",)),
    "transient": Contest(None, 3, 4000, 0, (0.7,), ("cosines",)),
}
_EVERYWHERE = ("numpyro", "stan", "nutpie", "tmb")
PEERS = (*_EVERYWHERE, "gibbs", "release", "cold")
_OPTIONAL = {
    "stan": (stan_hierarchical.version, "R's rstan"),
    "nutpie": (nutpie_nuts.is_installed, "the bench extra"),
    "tmb": (tmb_hierarchical.version, "R's TMB"),
}
_MAIN, _RATE = "pme_dynamic", "Effective draws a second"
_DISTANCE = "Largest distance of a mean from the reference"
_OURS, _RELEASE, _GIBBS = "jaxbeta", "the earlier release", "the paper's sampler"

Contestants = dict[str, Callable[[int], Run]]
"""Each takes a seed."""


def _ours(problem: Path, options: list[str], seed: int, release: Path | None = None) -> Run:
    """A run of fixed length, since stopping at convergence would favour lucky estimates of the ESS."""
    arguments = [f"--config={problem}/model.toml", f"--seed={seed}", "--horizon=0", *options]
    with tempfile.TemporaryDirectory() as scratch:
        run = launch(arguments, Path(scratch), cache=cache() / ("release" if release else "checkout"), release=release)
        return Run(*quality(problem, run.posterior), 0, run.sampling_seconds, run.start_seconds)


def _cold(problem: Path, seed: int) -> Launch:
    with tempfile.TemporaryDirectory() as scratch:
        return launch([f"--config={problem}/model.toml", f"--seed={seed}"], Path(scratch))


def _nuts(problem: Path, contest: Contest, peers: Sequence[str], warmup: int) -> Contestants:
    found: Contestants = {}
    for accept, form in itertools.product(contest.target_accept, contest.forms or [None]):
        shared = {"target_accept": accept, "warmup": warmup}
        setting = f"at {accept:g}" + f" in {form}" * bool(form)
        if "numpyro" in peers:
            options = shared | {"draws": contest.numpyro_draws, "form": form, "cold": "cold" in peers}
            found[f"NumPyro {setting}"] = functools.partial(numpyro_nuts.run, problem, **options)
        if "stan" in peers and not form:
            options = shared | {"draws": contest.stan_draws}
            found[f"Stan {setting}"] = functools.partial(stan_hierarchical.run, problem, **options)
        for matrix in contest.mass_matrices if "nutpie" in peers else ():
            options = shared | {"draws": contest.numpyro_draws, "form": form, "mass_matrix": matrix}
            found[f"{matrix} nutpie {setting}"] = functools.partial(nutpie_nuts.run, problem, **options)
    return found


def _middle(runs: list[Run], field: str = "rate") -> float:
    return median(getattr(run, field) for run in runs)


def _described(runs: list[Run]) -> str:
    rates, sizes = (", ".join(f"{float(f'{getattr(r, field):.3g}'):g}" for r in runs) for field in ("rate", "ess"))
    divergences = sum(run.divergences for run in runs)
    return (
        f"{rates} (ESS {sizes}; R-hat to {max(r.r_hat for r in runs):.3f}"
        + f"; {divergences} divergences" * bool(divergences)
        + ")"
    )


def _rate_row(problem: str, runs: dict[str, list[Run]], peers: list[str], target: float | None) -> Row:
    best = max(peers, key=lambda name: _middle(runs[name]))
    ours, theirs = _middle(runs[_OURS]), _middle(runs[best])
    note = "; ".join(f"{who} {_described(runs[who])}" for who in (_OURS, *peers))
    verdict = ("", None) if target is None else (f"≥ {target}×", ours / theirs >= target)
    return Row(f"{_RATE}, `{problem}`, over {best}", ours, theirs, "1/s", ours / theirs, *verdict, note)


def _distance_row(problem: str, who: str, runs: list[Run]) -> Row:
    note = f"median row {_middle(runs, 'median_distance'):.3f}; up to {max(r.z for r in runs):.1f} Monte Carlo errors"
    return figure(f"{_DISTANCE}, `{problem}`, {who}", _middle(runs, "largest_distance"), "posterior sd", note=note)


def _tmb_rows(problem: str, ours: list[Run], fits: list[tmb_hierarchical.Approximation]) -> Iterator[Row]:
    """An approximation has no effective draws, so its time stands beside ours for 400 of them."""
    fit, theirs = fits[0], median(fit.seconds for fit in fits)
    failure = "; TMB did not converge" * (not fit.converged)
    seconds = 400 / _middle(ours)
    note = (
        f"TMB {', '.join(f'{fit.seconds:.3g}' for fit in fits)} s, after {fit.compilation_seconds:.0f} s of compilation"
        f"; jaxbeta after {_middle(ours, 'startup_seconds'):.0f} s of start-up and warm-up{failure}"
    )
    name = f"Time to 400 effective draws, `{problem}`, over TMB's fit"
    yield Row(name, seconds, theirs, "s", seconds / theirs, "", None, note)
    note = f"median row {fit.median_distance:.3f}; farthest {fit.farthest}{failure}"
    yield figure(f"{_DISTANCE}, `{problem}`, TMB", fit.largest_distance, "posterior sd", note=note)


def _cold_rows(colds: list[Launch], numpyro: list[list[Run]]) -> Iterator[Row]:
    seconds, gigabytes = median(run.seconds for run in colds), max(run.gigabytes for run in colds)
    name, note = f"Whole process, cold, to convergence on `{_MAIN}`", ", ".join(f"{r.seconds:.0f} s" for r in colds)
    if numpyro:
        warm_up = min(_middle(runs, "startup_seconds") for runs in numpyro)
        met = seconds < warm_up and all(run.converged for run in colds)
        yield Row(f"{name}, over NumPyro's warm-up", seconds, warm_up, "s", seconds / warm_up, "< 1×", met, note)
    else:
        yield figure(name, seconds, "s", note=note)
    yield figure("Peak memory of that process", gigabytes, "GB", "< 2", gigabytes < 2)


def _problem_rows(
    problem: Path, contest: Contest, peers: Sequence[str], release: Path | None, options: list[str], quick: bool
) -> Iterator[Row]:
    peers = [peer for peer in peers if problem.name == _MAIN or peer in _EVERYWHERE]
    for peer, (is_present, needed) in _OPTIONAL.items():
        if peer in peers and not is_present():
            peers.remove(peer)
            yield skipped(f"`{problem.name}` by {peer}", "", f"needs {needed}")
    nuts = _nuts(problem, contest, peers, 50 if quick else WARMUP)
    contestants: Contestants = {_OURS: functools.partial(_ours, problem, options)}
    if "release" in peers and release:
        contestants[_RELEASE] = functools.partial(_ours, problem, options, release=release)
    if "gibbs" in peers:
        length = ["--draws=100"] if quick else ["--draws=1000", "--thin=100", "--warmup=10000"]
        contestants[_GIBBS] = functools.partial(_ours, problem, ["--sampler=gibbs", "--chains=2", *length])
    runs: dict[str, list[Run]] = {name: [] for name in contestants | nuts}
    colds, laplace = [], []
    for seed in range(contest.seeds):  # The samplers take turns, since a shared machine's speed drifts.
        colds += [_cold(problem, seed)] if "cold" in peers else []
        laplace += [tmb_hierarchical.run(problem)] if "tmb" in peers and not contest.forms else []
        for name, run in (contestants | nuts).items():
            runs[name].append(run(seed))

    for names, target in (list(nuts), contest.target), ([_RELEASE], 1), ([_GIBBS], None):
        if runs.keys() & names:
            yield _rate_row(problem.name, runs, names, target)
    if len(runs) == 1:
        yield figure(f"{_RATE}, `{problem.name}`", _middle(runs[_OURS]), "1/s", note=_described(runs[_OURS]))
    yield from (_distance_row(problem.name, who, found) for who, found in runs.items())
    if laplace:
        yield from _tmb_rows(problem.name, runs[_OURS], laplace)
    if colds:
        yield from _cold_rows(colds, [found for who, found in runs.items() if who.startswith("NumPyro")])


def measure(
    quick: bool,
    problems: Path | None = None,
    release: Path | None = None,
    only: Sequence[str] = (),
    peers: Sequence[str] = PEERS,
    seeds: int | None = None,
    draws: int | None = None,
    nuts_draws: int | None = None,
    target_accept: Sequence[float] = (),
    forms: Sequence[str] = (),
    mass_matrices: Sequence[str] = (),
) -> Iterator[Row]:
    require_known("peer", peers, PEERS)
    require_known("form", forms, numpyro_level.FORMS)
    require_known("mass matrix", mass_matrices, nutpie_nuts.MASS_MATRICES)
    options, nuts_draws = [f"--draws={draws or (200 if quick else 3000)}"], nuts_draws or 50 * quick
    for name, usual in PROBLEMS.items():
        if not is_chosen(name, only):
            continue
        if problems is None or not (problems / name).is_dir():
            yield skipped(f"{_RATE}, `{name}`", "", "--problems must name a folder with this problem")
            continue
        given = {"seeds": seeds or int(quick), "numpyro_draws": nuts_draws, "stan_draws": nuts_draws}
        given |= {"target_accept": target_accept, "forms": usual.forms and forms, "mass_matrices": mass_matrices}
        contest = usual._replace(**{key: value for key, value in given.items() if value})
        yield from _problem_rows(problems / name, contest, peers, release, options, quick)
