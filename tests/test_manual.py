"""Runs every example in the manual, each page as one script."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"-?\d+(?:\.\d+)?"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def name_of(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    command = [sys.executable, "-X", "utf8", "page.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    unmatched = done.stdout
    for shown in blocks(page, "text"):
        pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, shown)))
        printed = re.search(f"^{pattern}", unmatched, re.MULTILINE)
        assert printed, done.stdout
        unmatched = unmatched[: printed.start()] + unmatched[printed.end() :]
        expected = list(map(float, re.findall(NUMBER, shown)))
        assert list(map(float, printed.groups())) == pytest.approx(expected, rel=1e-3), printed[0]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")([^)#"]+)', page.read_text("utf-8"))
    local = [link for link in links if not link.startswith("https://")]
    assert [link for link in local if not (page.parent / link).exists()] == []
