"""The package as others install it."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("bondgraph", "cli", "controllers", "library", "models", "supervision")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    script = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", script], cwd=source, check=True, capture_output=True)
    (wheel,) = (source / "dist").iterdir()
    zipfile.ZipFile(wheel).extractall(site)
    return site


def python(site, folder, *arguments):
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=os.environ | {"PYTHONPATH": str(site)}, text=True
    )


def test_wheel_holds_all_the_source_under_one_top_level_name(installed):
    assert [each.name for each in installed.iterdir() if each.suffix != ".dist-info"] == ["bondgraph"]
    assert len(list(installed.rglob("*.py"))) == sum(len(list((ROOT / name).rglob("*.py"))) for name in FOLDERS)
    assert (installed / "bondgraph" / "py.typed").exists()


def test_demo_runs_from_the_wheel_outside_the_checkout(installed, tmp_path):
    assert str(installed) in python(installed, tmp_path, "-c", "import bondgraph.library as it; print(it.__file__)")
    assert "likeliest first: reactor.leak" in python(installed, tmp_path, "-m", "bondgraph", "demo")


def test_python_started_in_the_checkout_finds_the_subpackages_beside_it(installed):
    assert python(installed, ROOT, "-c", "import bondgraph.library as it; print(it.__file__)").strip() == str(
        ROOT / "library" / "__init__.py"
    )
