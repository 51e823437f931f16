"""The examples in the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.M | re.S)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def run_examples(text):
    namespace = {"__name__": "example"}
    for block in blocks(text, "python"):
        exec(compile(block, "example", "exec"), namespace)
    assert "tvpdist" in namespace or "TVPSUR" in namespace
    return namespace


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != TUTORIAL and blocks(page.read_text(), "python")],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, checkout):
    run_examples(page.read_text())


@pytest.mark.parametrize(
    "analysis", TUTORIAL.read_text().split("\n## ")[1:], ids=lambda text: text.split("\n")[0]
)
def test_each_analysis_of_the_tutorial_runs(analysis, checkout, request):
    for download in re.findall(r'"([\w-]+\.csv)"', analysis, flags=re.I):
        shutil.copy(request.getfixturevalue("shared_data") / download, download)
    run_examples(analysis)


def test_the_readme_commands_run(checkout):
    lines = "".join(blocks(PAGES[0].read_text(), "sh")).replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("tvpdist ")]
    assert len(commands) >= 2
    for command in commands:
        done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert Path("paths.csv").read_text().startswith("time,equation,regressor,estimate,se")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    table = PAGES[0].read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


def test_the_summary_that_the_manual_reads_is_the_real_one(checkout):
    text = (ROOT / "docs" / "model.md").read_text()
    printed = blocks(text, "text")[0]
    real = str(run_examples(text)["results"].summary())
    number = r"-?\d+(?:\.\d+)?"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", real).split()
    expected = [float(digits) for digits in re.findall(number, real)]
    # The last printed digit may differ between machines.
    assert [float(digits) for digits in re.findall(number, printed)] == pytest.approx(
        expected, rel=0.01, abs=0.002
    )
