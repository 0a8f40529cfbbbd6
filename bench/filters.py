"""The dynamic beta filter on many series, against PyBATS's binomial DGLM; and the memory that its scores take."""

import importlib.util
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

import jaxbeta as jb
from bench.panels import is_chosen
from bench.table import Row, skipped
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta.models.discount.batch import in_threads
from jaxbeta_kernels.discount import BetaPrior, Scores, System, scores
from jaxbeta_kernels.statespace import Sparse

SERIES, TIMES, TILE, PRECISION = 1000, 120, 125, 1000
MEASURE = "Discount filter, 1,000 series, over PyBATS"

SYSTEM = System(
    transition=Sparse(block_diag([[1.0, 1.0], [0.0, 1.0]], np.vstack([-np.ones(11), np.eye(10, 11)]))),
    initial_mean=-2 * np.eye(13)[0],
    initial_covariance=block_diag(1.0, 0.01, 0.1 * (np.eye(11) - 1 / 12)),
    discount=np.repeat([0.9, 0.98], [2, 11]),
    blocks=np.repeat([0, 1], [2, 11]),
    noise=np.zeros((13, 13)),
)
LOADING = (np.eye(13)[0] + np.eye(13)[2])[None, None]
MODEL = jb.DynamicBeta(
    jb.Trend(2, initial_mean=[-2, 0], initial_sd=[1, 0.1], evolution=jb.Discount(0.9))
    + jb.Seasonal(12, initial_sd=0.1**0.5, evolution=jb.Discount(0.98)),
    precision=PRECISION,
)


@jax.jit
def batch_scores(system: System, loading: jax.Array, logits: jax.Array) -> Scores:
    return jax.vmap(lambda values: scores(BetaPrior(), system, loading, values, np.log(PRECISION)))(logits)


def panel(seed: int) -> np.ndarray:
    """Proportions by series and time."""
    rng = np.random.default_rng(seed)
    season = 0.2 * np.sin(2 * np.pi * (np.arange(TIMES) / 12 + rng.random((SERIES, 1))))
    mu = expit(-2 + season + rng.normal(0, 0.03, (SERIES, TIMES)).cumsum(axis=1))
    return rng.beta(PRECISION * mu, PRECISION * (1 - mu))


def one_thread(values: np.ndarray) -> list[Scores]:
    return [jax.device_get(batch_scores(SYSTEM, LOADING, tile)) for tile in logit(values).reshape(-1, TILE, TIMES)]


def every_core(values: np.ndarray) -> list[Scores]:
    tiles = logit(values).reshape(-1, TILE, TIMES)
    return list(in_threads(lambda tile: batch_scores(SYSTEM, LOADING, tile), tiles, "float64", compiled=True))


def whole_fit(values: np.ndarray) -> jb.Fit:
    return jb.fit(MODEL, jb.Rates(values.T, jb.Rates.empty(TIMES).index, tuple(map(str, range(len(values))))))


def pybats(values: np.ndarray) -> None:
    """Updates alone, with no scores, and with 12 states to our 13."""
    from pybats.dglm import bin_dglm

    for counts in np.round(values * PRECISION):
        model = bin_dglm(
            a0=-2 * np.eye(12)[0],
            R0=np.diag([1, 0.01] + [0.02] * 10),
            ntrend=2,
            seasPeriods=[12],
            seasHarmComponents=[[1, 2, 3, 4, 5]],
            deltrend=0.9,
            delseas=0.98,
        )
        for count in counts:
            model.update(n=PRECISION, y=count)


def microseconds(work: Callable[[np.ndarray], object], series: int, seeds: int) -> np.ndarray:
    """The median wall time and CPU time for each series and step, after one run that compiles."""
    work(panel(seeds)[: min(series, TILE)])
    times = []
    for seed in range(seeds):
        values, began = panel(seed)[:series], np.array([time.perf_counter(), time.process_time()])
        work(values)
        times.append((np.array([time.perf_counter(), time.process_time()]) - began) / values.size * 1e6)
    return np.median(times, axis=0)


def memory(length: int) -> float:
    """The working memory of the compiled scores, in kilobytes, beside the data."""
    compiled = batch_scores.lower(SYSTEM, LOADING, jax.ShapeDtypeStruct((TILE, length), float)).compile()
    analysis = compiled.memory_analysis()
    return (analysis.temp_size_in_bytes + analysis.output_size_in_bytes) / 1e3


def speeds(quick: bool, only: Sequence[str]) -> Iterator[Row]:
    seeds = 1 if quick else 5
    peer, peer_cpu = microseconds(pybats, 10 if quick else 60, seeds)
    for key, name, work, target, note in [
        (
            "cores",
            MEASURE,
            every_core,
            50,
            f"filter and scores on {cores()} cores; PyBATS has one thread and no scores",
        ),
        ("thread", "The same on one thread", one_thread, None, "filter and scores"),
        ("fit", "The same through jaxbeta.fit", whole_fit, 25, "with the smoother and labelled results"),
    ]:
        if is_chosen(key, only):
            ours, cpu = microseconds(work, SERIES, seeds)
            verdict = (f"≥ {target}×", peer >= target * ours) if target else ("", None)
            note = f"{note}; CPU time {cpu:.3g} against {peer_cpu:.3g}"
            yield Row(name, ours, peer, "µs a series and step", peer / ours, *verdict, note)


def measure(quick: bool, only: Sequence[str] = ()) -> Iterator[Row]:
    """`only` chooses among the rows cores, thread, fit and memory."""
    with jax.enable_x64():
        if importlib.util.find_spec("pybats"):
            yield from speeds(quick, only)
        else:
            yield skipped(MEASURE, "≥ 50×", "PyBATS is not installed")
        if is_chosen("memory", only):
            short, long = memory(TIMES), memory(100 * TIMES)
            name = "Memory of a filter's scores at 100× the length"
            yield Row(name, long, short, "kB", long / short, "no growth", long <= short, "the peer is the short run")
