"""Released names and signatures may be added to, never changed. `python -m tests.test_public_api` prints today's."""

import enum
import importlib
import inspect
from pathlib import Path

import jaxbeta as jb
from jaxbeta.cli import COMMANDS

KERNELS = {
    "beta": ["log_density", "logit_log_density", "mean_information", "sample_logit"],
    "loops": ["lane_map", "lane_scan", "using"],
    "newton": ["maximise"],
    "sampler": ["Sampler"],
    "numpyro": ["SamplerKernel"],
    **dict.fromkeys(["statespace", "discount", "hierarchical", "observations"]),
}


def public():
    yield from (
        (f"jaxbeta.{name}", getattr(jb, name)) for name in jb.__all__ if not inspect.ismodule(getattr(jb, name))
    )
    yield from ((f"command {name}", getattr(importlib.import_module(f"jaxbeta.cli.{name}"), name)) for name in COMMANDS)
    yield "reading flags", importlib.import_module("jaxbeta.cli.flags").ReadFlags
    for name, members in KERNELS.items():
        module = importlib.import_module(f"jaxbeta_kernels.{name}")
        yield from ((f"{module.__name__}.{member}", getattr(module, member)) for member in members or module.__all__)


def signature(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException | enum.Enum)):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def lines():
    for name, thing in public():
        yield name + signature(thing)
        if thing in (jb.Fit, jb.Backtest, jb.Study, jb.Rates) or name.endswith(".Sampler"):
            members = {member: value for member, value in vars(thing).items() if not member.startswith("_")}
            yield from (f"{name}.{member}{signature(value)}" for member, value in sorted(members.items()))


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(lines()) == Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()


if __name__ == "__main__":
    print("\n".join(lines()))
