"""The Python blocks of each page run in one namespace, its configs load, and its flags and links exist."""

import re
from pathlib import Path

import pytest

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.config import load_config

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# These are slow to sample or compile. The pages of one list share a folder, since the recipes open the tutorial's fit.
LESSONS = [[DOCS / "tutorial.md", DOCS / "recipes-questions.md"]] + [
    [DOCS / f"{name}.md"]
    for name in (
        "recipes-models",
        "kernels",
        "observations",
        "state-space",
        "results",
        "evaluation",
        "regression",
        "autoregression",
        "studies",
    )
]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "pages",
    [[page] for page in PAGES if blocks(page) and not any(page in pages for pages in LESSONS)]
    + [pytest.param(pages, marks=pytest.mark.slow) for pages in LESSONS],
    ids=lambda pages: pages[0].name,
)
def test_the_examples_run(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in pages:
        namespace = {"__name__": "example"}
        for number, block in enumerate(blocks(page), 1):
            exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_configs_exist(page):
    text = page.read_text("utf-8")
    links = [page.parent / target for target in re.findall(r"\]\(([\w./-]+\.(?:md|png|toml|py))[#)]", text)]
    configs = [ROOT / name for name in re.findall(r"\bconfigs/[a-z0-9_]+\.toml", text)]
    assert [path for path in links + configs if not path.exists()] == []


def test_links_to_sections_exist():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.+)$", page.read_text("utf-8"))
        return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text("utf-8")):
            assert anchor in anchors(page.parent / target if target else page), page.name


def test_the_configs_load(tmp_path):
    configs = sorted((ROOT / "configs").glob("*.toml"))
    for page in PAGES:
        for number, block in enumerate(blocks(page, "toml")):
            configs.append(tmp_path / f"{page.stem}_{number}.toml")
            configs[-1].write_text(block, "utf-8")
    assert all(isinstance(load_config(config).fit, dict) for config in configs)


def test_the_commands_have_their_flags(capsys):
    shown = {}
    for page in PAGES:
        for command, rest in re.findall(r"(?m)(?:^ *|`|=cpu )jaxbeta ([a-z]+)([^`\n]*)", page.read_text("utf-8")):
            shown.setdefault(command, set()).update(re.findall(r"--[a-z-]+", rest))
    for command, flags in shown.items():
        if flags:
            assert main([command, "--help"]) == 0
            assert flags <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out)), command


def test_the_navigation_lists_every_page():
    listed = re.findall(r"(?m)^ +- ([\w/-]+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"))
    assert sorted(DOCS / name for name in listed) == PAGES[1:]


def test_the_api_reference_has_every_exported_name():
    text = "".join(page.read_text("utf-8") for page in (DOCS / "api").glob("*.md"))
    assert set(re.findall(r"(?m)^::: jaxbeta\.(\w+)$", text)) == set(jb.__all__)


def test_the_demo_fits_the_default_model():
    assert load_config(ROOT / "configs" / "demo.toml").model == jb.HierarchicalBeta()
