"""What pyproject.toml declares is what the code imports."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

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
