"""Save a small fit of each model, two checkpoints and half a study: `python save_each_model.py FOLDER`, under 0.2.0."""

import os
import signal
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxbeta as jb

RUN = {"chains": 2, "draws": 10, "warmup": 30, "progress": False}
STOPPED = ("default", "dirichlet")
STOPPED_AFTER = 4
TIMES, TRIALS = 26, 200
STUDY = {
    "simulate": {"length": 30},
    "fit": {"chains": 2, "draws": 50, "warmup": 50},
    "grid": {"model.precision": [jb.Gamma(50, 1), jb.Gamma(50, 0.5)]},
    "replicates": 2,
    "progress": False,
}


class Case(NamedTuple):
    """A model, and a table of percents or counts that goes on past the fitted times."""

    model: object
    table: pd.DataFrame
    reading: dict | None = None

    @property
    def data(self):
        return jb.read(self.table.iloc[:TIMES], **self.reading or {})

    @property
    def later(self):
        return self.table.iloc[TIMES:]

    @property
    def trials(self):
        """The keyword with which counts are forecast and updated."""
        return {"trials": TRIALS} if "trials" in (self.reading or {}) else {}


def cases():
    table = jb.example_data().iloc[: TIMES + 2]
    pair, lone = table[["construction", "finance"]], table[["finance"]]
    zeros = pair.copy()
    zeros.iloc[[3, 4, 11, 20], 1] = 0
    zeros.iloc[7, 0] = np.nan
    parts = table.iloc[:, :3]
    return {
        "default": Case(jb.HierarchicalBeta(), pair),
        "zeros": Case(jb.HierarchicalBeta(), zeros, {"boundary": "keep"}),
        "counts": Case(jb.HierarchicalBeta(), (pair * TRIALS / 100).round(), {"trials": TRIALS}),
        "dirichlet": Case(jb.DynamicDirichlet(), 100 * parts.div(parts.sum(axis=1), axis=0)),
        "dynamic_beta": Case(jb.DynamicBeta(), lone),
        "extended_dglm": Case(jb.ExtendedDGLM(), lone),
        "arma": Case(jb.BetaARMA(), lone),
        "autoregression": Case(jb.BetaAutoregression(), lone),
        "regression": Case(jb.BetaRegression(), lone),
    }


def save_fit(name, case, folder):
    fit = jb.fit(case.model, case.data, **({} if case.model.sequential else RUN))
    fit.save(folder / f"{name}.nc")
    fit.forecast(3, **case.trials).to_csv(folder / f"{name}_forecast.csv", index=False)
    fit.fitted().tail(6).to_csv(folder / f"{name}_fitted.csv", index=False)


def save_checkpoint(name, case, folder):
    """The run makes one draw at a time, and Ctrl-C comes with the fourth."""
    from jaxbeta.inference.sampling import run, runner

    store, seconds = run.Run.store, runner.CALL_SECONDS

    def interrupting(self, *given):
        store(self, *given)
        if self.jobs[0].stored == STOPPED_AFTER - 1 and not sent:
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    sent, run.Run.store, runner.CALL_SECONDS = [], interrupting, 0
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        jb.fit(case.model, case.data, checkpoint=folder / f"{name}_checkpoint", **RUN)
    except KeyboardInterrupt:
        run.Run.store, runner.CALL_SECONDS = store, seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.ConvergenceWarning)
    target = Path(sys.argv[1])
    for name, case in cases().items():
        save_fit(name, case, target)
        if name in STOPPED:
            save_checkpoint(name, case, target)
    jb.study(jb.BetaAutoregression(order=1), out=target / "study", shard=(1, 2), **STUDY)
