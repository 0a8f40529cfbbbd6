"""Run benchmarks, each topic in a process of its own, and print one Markdown table."""

import argparse
import json
import math
import os
import sys
import time
import traceback
from pathlib import Path

from bench.process import isolated, machine, run_topic
from bench.table import Row, markdown
from jaxbeta.files import atomic

TOPICS = sorted(
    path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if "\ndef measure(" in path.read_text("utf-8")
)
Results = dict[str, tuple[str, list[Row]]]
"""For each topic, how it was run and its rows."""


def _path(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return Path(text).resolve()


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name]


def _numbers(text: str) -> list[float]:
    return [float(name) for name in _names(text)]


_OPTIONS = {
    "problems": (_path, "DIR", "the folder of reference problems"),
    "data": (_path, "DIR", "the folder of real panels"),
    "panels": (_path, "PATH", "CSV files, or folders of them, in place of a topic's own choice from --data"),
    "release": (_path, "DIR", "a checkout of an earlier release, to measure against"),
    "scores": (_path, "FILE", "forecasts: the peers' scores, with the columns panel, series, peer and crps"),
    "only": (_names, "LIST", "the problems or panels to run, each by a part of its name"),
    "peers": (_names, "LIST", "hierarchical: any of numpyro, stan, nutpie, tmb, gibbs, release and cold"),
    "steps": (_names, "LIST", "waiting: any of warm, statsforecast, update and python, after the cold fit"),
    "without": (_names, "LIST", "forecasts: the parts of the default to take out in turn, or all"),
    "seeds": (int, "N", "how many times to repeat a run"),
    "chains": (int, "N", "the chains of our fits"),
    "warmup": (int, "N", "the warm-up sweeps of our fits"),
    "draws": (int, "N", "the draws of each of our chains"),
    "nuts_draws": (int, "N", "hierarchical: the draws of each NUTS chain, a multiple of 50"),
    "target_accept": (_numbers, "LIST", "hierarchical: NUTS runs at each, and its best counts"),
    "forms": (_names, "LIST", "hierarchical: NumPyro's forms of a local level, of steps, levels and cosines"),
    "mass_matrices": (_names, "LIST", "hierarchical: nutpie's, of diagonal and low-rank; its best counts"),
    "origins": (int, "N", "the origins of a backtest"),
    "start": (str, "DATE", "observations: the first period to read"),
    "columns": (_names, "LIST", "observations: the series to read"),
    "limit": (float, "SECONDS", "waiting, cost, gpu: when to give up on a process"),
}
"""Each goes to the topics whose `measure` has a parameter of its name."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that everything works")
    parser.add_argument("--device", choices=["cpu", "cuda", "tpu"], help="where JAX runs; by default the CPU")
    parser.add_argument("--save", type=Path, metavar="FILE", help="keep each topic's rows in this JSON file")
    parser.add_argument("--show", type=_path, metavar="FILE", help="print saved rows, and run nothing")
    group = parser.add_argument_group("for the topics that take them; commas separate the items of a list")
    for name, (kind, metavar, text) in _OPTIONS.items():
        count = "+" if name == "panels" else None
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, nargs=count, help=text)
    return parser


def _load(path: Path) -> Results:
    return {
        topic: (setting, [Row(*row) for row in rows]) for topic, (setting, rows) in json.loads(path.read_text()).items()
    }


def _run(options: argparse.Namespace) -> tuple[Results, bool]:
    """A topic that fails gets a row that says so, and the others still run."""
    if options.device not in (None, "cpu"):
        os.environ["JAX_PLATFORMS"] = f"{options.device},cpu"
        os.environ["JAX_DEFAULT_DEVICE"] = "gpu" if options.device == "cuda" else options.device
    elif options.device or options.topics != ["gpu"]:  # That topic looks for a GPU itself.
        os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # A topic and its peers share the device.
    setting = isolated(machine) + "; quick run" * options.quick
    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    saved = _load(options.save) if options.save and options.save.exists() else {}
    results, failed = {}, False
    for topic in options.topics or TOPICS:
        began = time.perf_counter()
        try:
            rows = isolated(run_topic, topic, options.quick, given)
        except Exception as error:
            traceback.print_exc()
            rows, failed = (
                [Row(topic, math.nan, math.nan, "", math.nan, "", False, f"failed: {type(error).__name__}")],
                True,
            )
        print(f"{topic}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
        results[topic] = setting, rows
        if options.save:
            with atomic(options.save) as scratch:
                scratch.write_text(json.dumps(saved | results, indent=1))
    return results, failed


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    saved = _load(options.show) if options.show else {}
    known = list(saved) if options.show else TOPICS
    if unknown := [topic for topic in options.topics if topic not in known]:
        parser.error(f"there is no topic {unknown[0]!r}; choose from {', '.join(known)}")
    results, failed = (
        ({topic: saved[topic] for topic in options.topics or known}, False) if options.show else _run(options)
    )
    for setting in dict.fromkeys(setting for setting, _ in results.values()):
        print(f"{', '.join(topic for topic in results if results[topic][0] == setting)}: {setting}\n")
    print(markdown(row for _, rows in results.values() for row in rows))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
