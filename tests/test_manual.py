"""The manual runs, and covers every public name."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES}


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_python_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in CODE[page]:
        exec(compile(block, page, "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("package", ["", ".library", ".controllers", ".supervision", ".models"])
def test_public_names_exist_and_are_in_the_manual(package):
    module, text = importlib.import_module(f"bondgraph{package}"), " ".join(page.read_text("utf-8") for page in PAGES)
    assert all(hasattr(module, name) for name in module.__all__)
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([\w/]+\.md)", page.read_text("utf-8"))]
    assert links
    assert [link for link in links if not link.exists()] == []
