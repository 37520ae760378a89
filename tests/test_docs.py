"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


def first_read_or_slow(page):
    first_read = page.name in ("README.md", "problem.md")
    return page if first_read else pytest.param(page, marks=pytest.mark.slow)


@pytest.mark.parametrize("page", [first_read_or_slow(p) for p in PAGES if blocks(p)], ids=name)
def test_the_code_of_a_page_runs(page, tmp_path):
    """In a process of its own, as a reader would run it: here, other tests have imported much."""
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_exist(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
