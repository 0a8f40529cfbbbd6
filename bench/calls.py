"""What `bench.waiting` times in a fresh Python: `python -m bench.calls fit|update PANEL.csv SETTINGS [FIT.nc]`.

The settings are JSON, and so is the answer, which is the last line on standard error.
"""

import dataclasses
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from jaxbeta.cli.process import own_process


def fit(file: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """The default fit, in a process that sets nothing."""
    import jaxbeta as jb
    from bench.panels import read

    return {"sampling_seconds": float(jb.fit(jb.HierarchicalBeta(), read(file), **settings).posterior.sampling_seconds)}


def update(file: Path, settings: dict[str, Any], saved: str) -> dict[str, Any]:
    """The seconds to add the file's last period to a `saved` fit of the others, and to fit it all, both compiled."""
    own_process()  # Before JAX is imported, for the cache that the command line has filled.
    import jaxbeta as jb
    from bench.panels import read

    rates, earlier = read(file), jb.load(saved)
    trials = None if rates.trials is None else rates.trials[-1:]
    last = dataclasses.replace(rates, values=rates.values[-1:], index=rates.index[-1:], trials=trials)
    calls = {
        "first_update": lambda: earlier.update(last),
        "loading": lambda: jb.fit(jb.HierarchicalBeta(), rates, **settings | {"warmup": 10, "draws": 10}),
        "update": lambda: earlier.update(last),
        "fit": lambda: jb.fit(jb.HierarchicalBeta(), rates, **settings),
    }
    found: dict[str, Any] = {}
    for name, call in calls.items():
        began = time.perf_counter()
        try:
            found[f"{name}_converged"] = bool(call().converged)
        except jb.InputError as error:
            return {"refused": str(error)}
        found[name] = time.perf_counter() - began
    return found


if __name__ == "__main__":
    name, panel, keywords, *rest = sys.argv[1:]
    with warnings.catch_warnings(action="ignore"):
        answer = {"fit": fit, "update": update}[name](Path(panel), json.loads(keywords), *rest)
    print(f"\n{json.dumps(answer)}", file=sys.stderr)
