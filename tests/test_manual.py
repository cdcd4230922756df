"""The manual's examples run as they are written, but for flags that keep the training short."""

import re
import shlex
from pathlib import Path

import pytest
import typer.main

from commands import platform
from forecast_platform.cli.commands import application
from made_up import shops, stores, waves

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SHORT = {
    "run": "--trials 3 --n 2 --max-steps 10",
    "search": "--trials 2 --max-steps 10",
    "ensemble": "--n 2",
    "fit": "--max-steps 10",
}
ELSEWHERE = {"ui", "benchmark"}
"""These need a server or data that is not shipped, and have tests of their own. So has `ray job submit`."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    """The words of each `platform` command, and whether it is submitted to a cluster."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.fullmatch(r"(ray job submit .* -- +)?(?:\.venv/bin/)?platform (.*)", line) for line in lines)
    return [(shlex.split(match[2], comments=True), bool(match[1])) for match in found if match]


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.stem)


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


@each(page for page in PAGES if commands(page))
def test_commands_have_only_real_flags(page):
    known = typer.main.get_command(application()).commands
    for (name, *words), _ in commands(page):
        known[name].make_context(name, words)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the manual names. Its pages share a workspace, as a reader's would."""
    folder = tmp_path_factory.mktemp("manual")
    shops()[["unique_id", "ds", "y"]].to_csv(folder / "sales.csv", index=False)
    stores().to_csv(folder / "items.csv", index=False)
    for name, steps in {"data.csv": 1500, "traffic.csv": 400, "ETTh1.csv": 14_400}.items():
        waves(steps).to_csv(folder / name, index=False)
    (folder / "mine.yaml").write_text(blocks(ROOT / "docs/search.md", "yaml")[0])
    (folder / "examples").symlink_to(ROOT / "examples")
    return folder


@pytest.mark.slow
def test_the_commands_run(folder):
    # The page on clusters resumes a search that the others make.
    for page in sorted(PAGES, key=lambda page: page.stem == "cluster"):
        for words, submitted in commands(page):
            if not submitted and words[0] not in ELSEWHERE:
                more = "--trials 4" if words[0] == "resume" and "--trials" in words else ""
                assert platform(*words, *SHORT.get(words[0], more).split(), cwd=folder).stdout


@each(page for page in PAGES if blocks(page, "python"))
def test_the_python_runs(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec("".join(blocks(page, "python")), names)
    assert names["table"]["forecast"].notna().all()
