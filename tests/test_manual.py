"""The manual's commands and examples run, and its links lead somewhere.

The `sh` and `python` blocks of a page run in order, in one empty folder. A Python block that is a
file of examples/ is saved under that name instead. `console` blocks need ARTIQ, a crate or minutes.
"""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real_artiq import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
EXAMPLES = {path.read_text(): path.name for path in (ROOT / "examples").glob("*.py")}


def blocks(page, languages="sh|python"):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_blocks(page, folder):
    """What they print."""
    variables = environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    script = ["import subprocess"]
    for language, text in blocks(page):
        if text in EXAMPLES:
            (folder / EXAMPLES[text]).write_text(text)
        elif language == "sh":
            script.append(f"subprocess.run(['bash', '-ec', {text!r}], check=True)")
        else:
            script.append(text)
    command = [sys.executable, "-c", "\n".join(script)]
    done = subprocess.run(
        command, cwd=folder, env=variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != TUTORIAL], ids=lambda p: p.name
)
def test_the_blocks_of_a_page_run(page, tmp_path):
    run_blocks(page, tmp_path)


def test_the_tutorial_prints_the_rows_that_it_shows_and_reaches_the_true_error(tmp_path):
    printed = run_blocks(TUTORIAL, tmp_path)
    shown = "".join(text for _, text in blocks(TUTORIAL, "text"))
    assert row_labels(shown) <= row_labels(printed)
    with_spam = re.findall(r"^Process fidelity with SPAM +(\S+)", printed, re.MULTILINE)
    before, after = map(float, with_spam)
    assert before < 0.97 < after
    low, high = re.search(r"^Infidelity .*: (\S+) to (\S+)\)", printed, re.MULTILINE).groups()
    # The tutorial's closed forms: 1% of noise on the angle, and T2 over the period.
    # A calibration leaves a tilt beside them, of up to as much again.
    known = (0.01 * math.pi / 2) ** 2 / 4 + 4e-6 / (2 * 19.4e-3)
    assert float(low) < 2 * known and known < float(high) < 4 * known


def row_labels(text):
    return {line.strip().split("  ")[0] for line in text.splitlines()}


def test_the_manual_shows_every_example_as_it_is():
    assert set(EXAMPLES) <= {text for page in PAGES for _, text in blocks(page)}


def test_every_command_and_option_in_the_manual_exists():
    from typer.main import get_command

    from iontomo.cli import _application

    commands = get_command(_application()).commands
    texts = [text for page in PAGES for _, text in blocks(page, "sh|console|text")]
    calls = re.findall(r"\biontomo (\w+)([^#\n&|]*)", "".join(texts))
    assert calls
    for name, rest in calls:
        options = {option for parameter in commands[name].params for option in parameter.opts}
        assert set(re.findall(r"(?<= )--?[a-z][a-z-]*", rest)) <= {*options, "--help"}, name + rest


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
