"""A traced program as bytes, with the machine code of its loops, for another process on the same machine."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxbeta_kernels.loops import cpu

_PROGRAM = "program"


def exported(function: Any, platform: str, arguments: Sequence[jax.ShapeDtypeStruct]) -> bytes:
    """A jitted function, lowered for arguments like these."""
    # JAX exports a call to foreign code only if it is told its name, and lowering is what names the loops.
    text = function.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    targets = sorted(set(re.findall(r'custom_call @"?([\w$.]+)', text)))
    checks = [jax.export.DisabledSafetyCheck.custom_call(target) for target in targets]
    program = jax.export.export(function, platforms=[platform], disabled_checks=checks)(*arguments)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(_PROGRAM, program.serialize())
        for target in targets:
            if target.startswith(cpu.PREFIX):
                archive.writestr(target, cpu.machine_code(target))
    return content.getvalue()


def imported(content: bytes) -> Callable[..., Any]:
    """The function that was `exported`. This loads machine code, so the bytes must be the user's own."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if name != _PROGRAM:
                cpu.load(name, archive.read(name))
        return jax.export.deserialize(bytearray(archive.read(_PROGRAM))).call
