"""Save the files that every later release must open: `python save.py FOLDER`, under the release that is to be kept."""

import os
import signal
import sys
import warnings
from pathlib import Path

import jaxbeta as jb

RUN = {"chains": 2, "draws": 10, "warmup": 20, "progress": False}
MODELS = {
    "hierarchical_beta": jb.HierarchicalBeta(),
    "dynamic_beta": jb.DynamicBeta(),
    "extended_dglm": jb.ExtendedDGLM(),
    "beta_autoregression": jb.BetaAutoregression(max_order=2),
    "beta_regression": jb.BetaRegression(),
}
STOPPED = jb.BetaAutoregression(order=1)
STOPPED_RUN = {"chains": 2, "draws": 3000, "warmup": 20, "progress": False}
STUDY = {
    "simulate": {"length": 30, "parameters": {"coefficients": [0.2, 0.5], "precision": 50.0}},
    "fit": {"chains": 2, "draws": 50, "warmup": 50},
    "replicates": 4,
    "batch": 2,
    "progress": False,
}


def rates(columns=("construction", "finance")):
    return jb.read(jb.example_data().iloc[:26], columns=list(columns))


def save_fits(folder):
    for kind, model in MODELS.items():
        fit = jb.fit(model, rates(), **({} if model.sequential else RUN))
        fit.save(folder / f"{kind}.nc")
        fit.forecast(3).to_csv(folder / f"{kind}_forecast.csv", index=False)


def save_checkpoint(folder):
    """Ctrl-C comes with the first draws."""
    (owner,) = {m.Run for name, m in list(sys.modules.items()) if name.startswith("jaxbeta.") and hasattr(m, "Run")}
    store, sent = owner.store, []

    def interrupting(*given):
        store(*given)
        if not sent:
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    owner.store = interrupting
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        jb.fit(STOPPED, rates(["finance"]), checkpoint=folder / "checkpoint", **STOPPED_RUN)
    except KeyboardInterrupt:
        owner.store = store


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.ConvergenceWarning)
    target = Path(sys.argv[1])
    save_fits(target)
    save_checkpoint(target)
    jb.study(STOPPED, out=target / "study", shard=(1, 2), **STUDY)
