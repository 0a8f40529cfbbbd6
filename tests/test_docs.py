"""The Python blocks of each page run in one namespace, its configs load, and its flags and links exist."""

import re
from pathlib import Path

import pytest

from jaxbeta.cli import main
from jaxbeta.config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text("utf-8")] == []
