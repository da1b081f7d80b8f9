"""What installing asks for. `make lowest` runs the package at those lower bounds."""

import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}
COLAB = dict(re.findall(r"^(\S+)==(\S+)", (ROOT / "tests/colab.txt").read_text(), re.MULTILINE))


def test_every_dependency_has_a_lower_bound_and_no_other():
    for name, bounds in NEEDED.items():
        assert [bound.operator for bound in bounds] == [">="], name


def test_colabs_versions_are_our_lower_bounds():
    """So installing leaves them alone, and one run at the lowest versions tries them too."""
    shared = NEEDED.keys() & COLAB.keys()
    assert shared >= {"ipykernel", "ipywidgets", "pandas"}
    assert {name: str(NEEDED[name]) for name in shared} == {n: f">={COLAB[n]}" for n in shared}


def test_jupyterlab_comes_only_to_those_who_ask():
    assert "jupyterlab" not in NEEDED
    assert "jupyterlab" in [Requirement(r).name for r in PROJECT["optional-dependencies"]["lab"]]
    assert "lab: .venv/has-lab" in (ROOT / "Makefile").read_text()
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert {"pip": ["-e .[lab]"]} in conda


@pytest.mark.parametrize("name", ["constraints.txt", "pyproject.toml", "environment.yml"])
def test_no_index_is_named(name):
    assert "://" not in (ROOT / name).read_text()
