"""Peers that run in R. A script reads request.json from a folder, and writes answer.json there."""

import functools
import hashlib
import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from bench.process import cache


@functools.cache
def version(*packages: str) -> str | None:
    """The version of the last of these packages, or None where R or any of them is absent."""
    if not shutil.which("Rscript"):
        return None
    probe = 'for (p in c("jsonlite", commandArgs(TRUE))) v <- packageVersion(p); cat(format(v))'
    command = ["Rscript", "-e", probe, *packages]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout or None


def kept(model: Path, prefix: str, suffix: str = "") -> Path:
    """Where to keep what is compiled from this text of a model."""
    return cache() / f"{prefix}-{hashlib.sha256(model.read_bytes()).hexdigest()[:16]}{suffix}"


def ask(model: Path, compiled: Path, request: dict[str, Any]) -> dict[str, Any]:
    """The answer of the script that lies beside `model` and has its name."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "request.json").write_text(json.dumps(request, default=lambda array: array.tolist()))
        command = ["Rscript", model.with_suffix(".R"), model, compiled, scratch]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"R failed on {model.name}:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        return json.loads(Path(scratch, "answer.json").read_text())
