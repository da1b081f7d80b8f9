"""The shape of the package: its layers, what it loads, and its two lists of dependencies."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "rbdo_core"
DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
LAYERS = [
    ["errors", "progress", "results"],
    ["inputs"],
    ["simulator"],
    ["problem", "sweeps"],
    ["surrogate", "examples"],
    ["reliability", "propagation"],
    ["optimization"],
    ["plots"],
    ["study"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path.name} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, _, rest = (prefix + alias.name).partition(".")
                if package == "rbdo_core":
                    yield rest.partition(".")[0]


@pytest.mark.parametrize("part", HEIGHT)
def test_imports_run_downward(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert files
    for path in files:
        upward = {p for p in imported_parts(path) if HEIGHT.get(p, len(LAYERS)) >= HEIGHT[part]}
        assert upward <= {part}, path.name


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*HEIGHT, "__init__"}


def test_the_import_loads_no_plots_notebooks_or_cluster():
    code = "import sys, rbdo_core; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"matplotlib", "papermill", "dask", "distributed", "IPython", "joblib", "scipy.stats"}
    assert "rbdo_core" in loaded
    assert not heavy & set(loaded)


def test_conda_and_pip_ask_for_the_same_packages():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    conda = {entry for entry in listed if isinstance(entry, str)} - {"pip", "python>=3.11"}
    assert conda == set(DEPENDENCIES)


def test_every_dependency_is_pinned_to_a_version_that_it_allows():
    pins = re.findall(r"^(\S+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    for needed in map(Requirement, DEPENDENCIES):
        versions = [version for name, version in pins if name == needed.name]
        assert versions, needed.name
        assert all(version in needed.specifier for version in versions)
