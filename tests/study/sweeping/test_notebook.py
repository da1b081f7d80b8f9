"""`rbdo sweep`, with real kernels."""

import csv

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from rbdo_core.study.cli import main

WORK = """
with open("calls", "a") as calls:
    print(sizes, file=calls)
assert sizes != [0], "no size"
"""


@pytest.fixture
def sweep(tmp_path):
    parameters = new_code_cell("sizes = [1]\nnote = ''\nn = 1", metadata={"tags": ["parameters"]})
    nbformat.write(new_notebook(cells=[parameters, new_code_cell(WORK)]), tmp_path / "own.ipynb")
    command = ["sweep", str(tmp_path / "own.ipynb"), "--out", str(tmp_path / "out")]
    return lambda *arguments: main([*command, *arguments])


def test_a_failure_is_recorded_and_the_same_cases_from_a_file_are_not_run_again(
    sweep, tmp_path, capsys
):
    assert sweep("--vary", "sizes=0,[2,3]", "--vary", 'note="=SUM(1,2)"') == 1
    assert "case_0001 failed" in capsys.readouterr().err
    ledger = (tmp_path / "out/claims.csv").read_text()
    rows = list(csv.DictReader(ledger.splitlines()))
    assert [row["sizes"] for row in rows] == ["[0]", "[2, 3]"]
    assert rows[1]["parameter.note"] == "'=SUM(1,2)"
    assert "no size" in rows[0]["note"]
    assert "no size" in (tmp_path / "out/case_0001/own.ipynb").read_text()

    (tmp_path / "cases.csv").write_text("Sizes;Note\n0;=SUM(1,2)\n[2, 3];=SUM(1,2)", "utf-16")
    assert sweep("--cases", str(tmp_path / "cases.csv"), "-p", "n=1") == 1
    assert (tmp_path / "out/claims.csv").read_text() == ledger
    assert len((tmp_path / "calls").read_text().splitlines()) == 2

    assert sweep("--cases", str(tmp_path / "cases.csv"), "-p", "n=2") == 2
    assert "different sweep: 'n' has changed" in capsys.readouterr().err
    own = tmp_path / "own.ipynb"
    own.write_text(own.read_text().replace("!= [0]", "!= [9]"))
    assert sweep("--cases", str(tmp_path / "cases.csv")) == 2
    assert "the code has changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "size=1,2"], "Did you mean 'sizes'"),
        (["--vary", "n=1,two"], "whole number"),
        (["--vary", "n="], "no values"),
        (["--vary", "n=1,2", "-p", "n=3"], "both varied and set"),
        (["--vary", "n=" + "1," * 40, "--vary", "sizes=" + "1," * 40], "limit is 1,000"),
        (["--vary", "n=1", "--jobs", "0"], "jobs"),
        (["--cases", "missing.csv"], "cannot be read"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    sweep, tmp_path, capsys, arguments, message
):
    assert sweep(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_ledger_of_a_run_is_not_overwritten(sweep, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/claims.csv").write_text("mine")
    assert sweep("--vary", "n=1") == 2
    assert (tmp_path / "out/claims.csv").read_text() == "mine"
