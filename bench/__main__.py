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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that everything works")
    parser.add_argument("--problems", type=Path, metavar="DIR", help="the folder of reference problems")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real panels")
    parser.add_argument("--device", choices=["cpu", "cuda", "tpu"], default="cpu", help="where JAX runs")
    parser.add_argument("--save", type=Path, metavar="FILE", help="keep each topic's rows in this JSON file")
    parser.add_argument("--show", type=Path, metavar="FILE", help="print saved rows, and run nothing")
    return parser


def _load(path: Path) -> Results:
    return {
        topic: (setting, [Row(*row) for row in rows]) for topic, (setting, rows) in json.loads(path.read_text()).items()
    }


def _run(options: argparse.Namespace) -> tuple[Results, bool]:
    """A topic that fails gets a row that says so, and the others still run."""
    os.environ["JAX_PLATFORMS"] = "cpu" if options.device == "cpu" else f"{options.device},cpu"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # A topic and its peers share the device.
    setting = isolated(machine) + "; quick run" * options.quick
    folders = {name: folder.resolve() for name in ("problems", "data") if (folder := getattr(options, name))}
    saved = _load(options.save) if options.save and options.save.exists() else {}
    results, failed = {}, False
    for topic in options.topics or TOPICS:
        began = time.perf_counter()
        try:
            rows = isolated(run_topic, topic, options.quick, folders)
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
    for path in options.problems, options.data, options.show:
        if path and not path.exists():
            parser.error(f"{path} does not exist")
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
