"""The results folder: a subfolder for each notebook, and a ledger and a report of them all."""

import json
from dataclasses import asdict, fields
from pathlib import Path

import pandas as pd

from rbdo_core.errors import InputError
from rbdo_core.study.ledger.conclusions import Conclusion
from rbdo_core.study.running.notebooks import study_notebooks
from rbdo_core.study.running.outputs import NotebookRun, claims_table
from rbdo_core.sweeps.spreadsheet import write_csv, write_whole

FORMAT = 1
RECORD = "run.json"


def reserve(folder: Path) -> None:
    """Make sure, before a long run, that its results can be saved without harming anything."""
    if folder.is_dir() and any(folder.glob("[!.]*")) and not (folder / RECORD).is_file():
        raise InputError(f"{folder} holds files that no run wrote. Choose another with --out.")
    _record(folder)
    folder.mkdir(parents=True, exist_ok=True)


def save_run(run: NotebookRun, folder: Path, *, page: bool = True) -> None:
    """Write the executed notebook, its tables, figures and page in place of an earlier run's."""
    reserve(folder)
    for name in _record(folder).get("files", []):
        (folder / Path(name).name).unlink(missing_ok=True)
    files = {f"{run.name}.ipynb": json.dumps(run.executed, indent=1).encode()} | run.files()
    page_name = f"{run.name}.html"
    facts = {key: value for key, value in asdict(run).items() if key != "executed"}
    record = {"format": FORMAT, "files": [*files, page_name], "run": facts}
    write_whole(folder / RECORD, json.dumps(record, indent=1).encode())
    for name, content in files.items():
        write_whole(folder / name, content)
    if page:
        from rbdo_core.study.report.pages import notebook_page

        write_whole(folder / page_name, notebook_page(run).encode())


def saved_runs(out: Path) -> list[NotebookRun]:
    """The runs whose executed notebooks are under `out`, in the order of the study."""
    runs = []
    for folder in sorted(path.parent for path in out.glob(f"*/{RECORD}")):
        notebook = folder / f"{folder.name}.ipynb"
        if notebook.is_file():
            executed = json.loads(notebook.read_text(encoding="utf-8"))
            runs.append(NotebookRun(**_record(folder)["run"], executed=executed))
    order = {name: place for place, name in enumerate(study_notebooks())}
    return sorted(runs, key=lambda run: order.get(run.name, len(order)))


def write_summary(out: Path) -> None:
    """Rebuild claims.csv, conclusions.csv and index.html from what is in the folder now."""
    from rbdo_core.study.report.index import report

    runs = saved_runs(out)
    ledger = claims_table([claim for run in runs for claim in run.claims])
    ledger["notebook"] = pd.Series([run.name for run in runs for _ in run.claims], dtype=object)
    write_csv(ledger, out / "claims.csv")
    judged = [asdict(conclusion) for run in runs for conclusion in run.conclusions]
    columns = [column.name for column in fields(Conclusion)]
    write_csv(pd.DataFrame(judged, columns=columns), out / "conclusions.csv")
    write_whole(out / "index.html", report(runs).encode())


def _record(folder: Path) -> dict:
    if not (folder / RECORD).is_file():
        return {}
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    except ValueError:
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(
            f"{folder / RECORD} is not a run of format {FORMAT}. Move that folder away, or choose "
            "another with --out."
        )
    return record
