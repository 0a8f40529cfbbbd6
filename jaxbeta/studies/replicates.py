"""Running one batch: simulate, fit together, and give each replicate its rows, whatever became of it."""

from collections.abc import Callable

import jax
import numpy as np
import pyarrow as pa

from jaxbeta import streams, verbs
from jaxbeta.data.rates import Rates
from jaxbeta.devices import platform
from jaxbeta.errors import InputError
from jaxbeta.inference.sampled import SampledModel
from jaxbeta.results.fit import Fit
from jaxbeta.results.inputs import rates_for
from jaxbeta.studies.design import Batch
from jaxbeta.studies.estimates import estimates, failure, require_tables
from jaxbeta.studies.scenarios import Scenario
from jaxbeta.studies.storage import SCHEMA

# What odd data can cause. Anything else, such as a lack of memory, stops the study, so that a rerun tries again.
_FAILURES = (ArithmeticError, InputError, np.linalg.LinAlgError)
_TRIALS = 20


def data_seed(scenario: Scenario, replicate: int) -> int:
    """The seed with which `simulate` gives this replicate's data. No two replicates of a scenario share one."""
    return (int(streams.key_data(scenario.simulate["seed"], streams.SIMULATION)[0]) + replicate) % 2**32


def _simulator(scenario: Scenario) -> Callable[[int], verbs.Simulation]:
    """The data and the truth of each replicate."""
    draw = verbs.simulator(scenario.source, **{key: value for key, value in scenario.simulate.items() if key != "seed"})
    return lambda replicate: draw(data_seed(scenario, replicate))


def rehearse(scenario: Scenario) -> None:
    """Refuse a scenario in which none of the first data sets can be simulated and accepted by the model."""
    for replicate in range(_TRIALS):
        try:
            model = scenario.model.resolve(rates_for(scenario.model, _simulator(scenario)(replicate).data))
            if isinstance(model, SampledModel):
                model.sampler(scenario.fit.get("sampler"))
        except _FAILURES as error:
            last = error
        else:
            return
    raise InputError(f"In scenario {scenario.name!r}: {last}") from last


def run(batch: Batch) -> pa.Table:
    """The batch's results."""
    scenario, simulate, simulations, rows = batch.scenario, _simulator(batch.scenario), {}, {}
    for replicate in batch.replicates:
        try:
            simulations[replicate] = simulate(replicate)
        except _FAILURES as error:
            rows[replicate] = failure(f"The simulation failed: {error}")
    fits = _fitted(batch, {k: simulation.data for k, simulation in simulations.items()})
    for replicate, fit in fits.items():
        if isinstance(fit, Exception):
            rows[replicate] = failure(f"The fit failed: {fit}")
        else:
            rng = np.random.default_rng([scenario.fit["seed"], replicate])
            rows[replicate] = estimates(fit, simulations[replicate].truth, batch.level, batch.tables, rng)
    usable = [fit for k, fit in fits.items() if isinstance(fit, Fit) and rows[k][0]["status"] != "failed"]
    if batch.tables and usable and 0 in batch.replicates:
        require_tables(usable, batch.tables)
    places = {k: {"scenario": scenario.name, "replicate": k, "seed": data_seed(scenario, k)} for k in batch.replicates}
    return pa.Table.from_pylist([place | row for k, place in places.items() for row in rows[k]], SCHEMA)


def _fitted(batch: Batch, data: dict[int, Rates]) -> dict[int, Fit | Exception]:
    """The fits of these replicates. If the batch fails, its halves are tried, down to the replicates at fault."""
    scenario, numbers = batch.scenario, list(data)
    if numbers and (platform() != "cpu" or jax.local_device_count() > 1):
        numbers += numbers[:1] * (batch.width - len(numbers))  # There, the size of a batch is part of its shape.
    try:
        fits = verbs.fit_many([(scenario.model, data[k]) for k in numbers], streams=numbers, **scenario.fit)
    except _FAILURES as error:
        if len(data) > 1:
            halves = list(data)[: len(data) // 2], list(data)[len(data) // 2 :]
            return {k: fit for half in halves for k, fit in _fitted(batch, {k: data[k] for k in half}).items()}
        if isinstance(error, InputError) and _accepts(scenario, data[numbers[0]]):
            raise InputError(f"In scenario {scenario.name!r}: {error}") from error  # The settings are at fault.
        return {numbers[0]: error}
    return dict(zip(numbers, fits, strict=True))


def _accepts(scenario: Scenario, data: Rates) -> bool:
    try:
        scenario.model.resolve(data)
    except InputError:
        return False
    return True
