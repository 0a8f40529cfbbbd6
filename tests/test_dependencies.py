"""What pyproject.toml declares is what the code imports."""

import ast
import re
import sys
import tomllib
import warnings
from importlib.metadata import packages_distributions
from pathlib import Path

import numpy as np
import pytest

import jaxbeta as jb

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
RUNTIME = PROJECT["dependencies"] + EXTRAS["cluster"]
USED_THROUGH_OTHERS = {"flatbuffers"}


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-") for requirement in requirements}


def imported(*folders):
    modules = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    packages = {module.partition(".")[0] for module in modules}
    packages -= {"jaxbeta", "jaxbeta_kernels", "bench", "tests", *sys.stdlib_module_names}
    distributions = packages_distributions()
    return names(distributions.get(package, [package])[0] for package in packages)


def test_the_package_imports_exactly_its_dependencies():
    assert imported("jaxbeta", "kernels") | USED_THROUGH_OTHERS == names(RUNTIME)


def test_the_tests_import_nothing_undeclared():
    assert imported("tests") <= names(RUNTIME + EXTRAS["test"])


def test_every_dependency_has_a_lower_bound():
    unbounded = [requirement for requirement in RUNTIME + EXTRAS["test"] + EXTRAS["lint"] if ">=" not in requirement]
    assert unbounded == ["jaxbeta[cluster]"]


@pytest.mark.parametrize(
    ("category", "module", "fails"),
    [
        (UserWarning, "jaxbeta.verbs", True),
        (RuntimeWarning, "jaxbeta_kernels.beta", True),
        (UserWarning, __name__, True),
        (jb.ConvergenceWarning, "threading", True),
        (UserWarning, "jax._src.core", False),
        (RuntimeWarning, "arviz", False),
        (DeprecationWarning, "jaxbeta.verbs", False),
        (FutureWarning, __name__, False),
    ],
)
def test_a_warning_fails_a_test_only_if_it_is_ours(category, module, fails):
    with warnings.catch_warnings(record=True) as listed:
        try:
            warnings.warn_explicit("Something new.", category, "file.py", 1, module)
        except category:
            assert fails
        assert len(listed) == (not fails)


def test_an_overflow_inside_numpy_fails_a_test():
    with pytest.raises(RuntimeWarning, match="overflow"):
        np.var(np.array([1e200, -1e200]))
