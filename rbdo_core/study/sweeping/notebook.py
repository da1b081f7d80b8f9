"""`rbdo sweep`: one notebook for many values of its parameters, and one ledger of them all."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rbdo_core.errors import InputError, check_choice
from rbdo_core.simulator.fingerprint import CODE, digest
from rbdo_core.simulator.processes import check_jobs
from rbdo_core.simulator.records import Record
from rbdo_core.study.ledger.claims import NOT_COMPUTED, Claim
from rbdo_core.study.running.execute import run_notebook
from rbdo_core.study.running.folder import save_run
from rbdo_core.study.running.notebooks import Notebook, find_notebook
from rbdo_core.study.running.parameters import assignments
from rbdo_core.study.sweeping.cases_file import read_csv_cases
from rbdo_core.sweeps.cases import Cases, read_cases
from rbdo_core.sweeps.folder import RECORDS, Folder
from rbdo_core.sweeps.rows import Table, storable
from rbdo_core.sweeps.spreadsheet import write_csv
from rbdo_core.sweeps.sweep import run_missing

MOST_NOTEBOOKS = 1000


def sweep_notebook(
    name: str,
    *,
    vary: list[str],
    cases: Path | None,
    fixed: list[str],
    out: Path | None,
    jobs: int,
    scheduler: str | None,
    retry: bool,
) -> pd.DataFrame:
    """A row for each case, with its `error`. All is checked before a kernel starts."""
    notebook, jobs = find_notebook(name), check_jobs(jobs)
    settings = notebook.check(assignments(fixed))
    table = Table(_from_file(notebook, cases) if cases else _grid(notebook, vary))
    if both := [name for name in settings if name in table.cases.columns]:
        raise InputError(f"The parameter {both[0]} is both varied and set with -p.")
    out = out or Path("results", f"sweep_{notebook.name}")
    if (out / "claims.csv").exists() and not (out / RECORDS).exists():
        raise InputError(f"{out} has a claims.csv that no sweep wrote. Choose another with --out.")
    folder = Folder(out, table, partial(_identity, notebook, settings))
    if retry:
        folder.forget_failures()
    count = len(table.cases)
    print(f"Running {count - table.finished.sum()} of {count} cases of {notebook.name}", flush=True)
    # Never in this process, where papermill would take Ctrl-C for a failure of the notebook.
    work = partial(_run_case, notebook, settings)
    try:
        with closing(run_missing(work, table, jobs, scheduler, apart=True)) as finished:
            for number, record in finished:
                if "run" in record:
                    save_run(record.pop("run"), folder.path / _label(number), page=False)
                folder.save(number, record)
                table.add(number, record)
    finally:
        write_csv(_ledger(table), folder.path / "claims.csv")
    for number, error in sorted(table.errors.items()):
        case = table.cases.describe(number)
        print(f"rbdo: {_label(number)} failed, with {case}. {error}", file=sys.stderr)
    print(f"Open {out / 'claims.csv'}" + (". --retry runs failures again." if table.errors else ""))
    return table.frame()


def _from_file(notebook: Notebook, path: Path) -> Cases:
    columns = read_csv_cases(path, notebook.parameters)
    return read_cases(pd.DataFrame(columns, dtype=object), MOST_NOTEBOOKS)


def _grid(notebook: Notebook, vary: list[str]) -> Cases:
    axes = {}
    for name, text in assignments(vary).items():
        check_choice(f"parameter of {notebook.name}:", name, notebook.parameters)
        axes[name] = [notebook.parameters[name].accept(value) for value in _split(text)]
    return read_cases(axes, MOST_NOTEBOOKS)


def _split(text: str) -> Iterator[str]:
    """The values between commas, but for commas in brackets or quotes: [1,2],[3] is two lists."""
    value, depth = "", 0
    for token in [*re.findall(r"""(?<!\w)(?:"[^"]*"|'[^']*')|.""", text, re.DOTALL), None]:
        if token is None or (token == "," and depth == 0):
            if value := value.strip():
                yield value[1:-1] if re.fullmatch(r"""(["']).*\1""", value) else value
            value = ""
        else:
            depth += (token in "([{") - (token in ")]}")
            value += token


def _identity(notebook: Notebook, settings: dict[str, Any]) -> dict[str, str]:
    """The code and the fixed parameters. The prose may change."""
    cells = json.loads(notebook.text)["cells"]
    code = ["".join(cell["source"]).strip() for cell in cells if cell["cell_type"] == "code"]
    defaults = {name: parameter.default for name, parameter in notebook.parameters.items()}
    changed = {name: digest(value) for name, value in settings.items() if value != defaults[name]}
    return {CODE: digest([source for source in code if source])} | changed


def _run_case(notebook: Notebook, settings: dict[str, Any], case: dict[str, Any]) -> Record:
    run = run_notebook(notebook, settings | case)
    if run.error:
        return {"run": run, "error": run.error}
    return {"run": run, "outputs": {"claims": storable(list(map(asdict, run.claims)))}}


def _label(number: int) -> str:
    return f"case_{number + 1:04}"


def _ledger(table: Table) -> pd.DataFrame:
    """The claims of the finished cases, in order. A case without any still has a row."""
    own = [column.name for column in fields(Claim)]
    varied = [f"parameter.{p}" if p in ("case", *own) else p for p in table.cases.columns]
    rows = []
    for number in map(int, table.finished.nonzero()[0]):
        case = dict(zip(varied, table.cases[number].values(), strict=True))
        if number in table.errors:
            claims = [{"verdict": NOT_COMPUTED, "note": table.errors[number]}]
        else:
            claims = table.outputs["claims"][number] or [{}]
        rows += [{"case": _label(number)} | case | claim for claim in claims]
    return pd.DataFrame(rows, columns=["case", *varied, *own], dtype=object)
