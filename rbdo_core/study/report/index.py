"""index.html: what held up in each paper, to be read in a minute."""

from collections import Counter

from markupsafe import Markup

from rbdo_core.study.ledger.claims import VERDICTS
from rbdo_core.study.ledger.table import COLOURS, GREY, coloured, ours
from rbdo_core.study.papers import papers
from rbdo_core.study.report.pages import TEMPLATES
from rbdo_core.study.running.outputs import NotebookRun


def report(runs: list[NotebookRun]) -> str:
    scores = {run.name: Counter(claim.verdict for claim in run.claims) for run in runs}
    versions: dict[str, list[str]] = {}
    for run in runs:
        listed = ", ".join(f"{name} {number}" for name, number in run.versions.items())
        versions.setdefault(listed, []).append(run.name)
    return TEMPLATES.get_template("index.html").render(
        runs=runs,
        scores=scores,
        verdicts=[v for v in VERDICTS if v in COLOURS or any(s[v] for s in scores.values())],
        papers=papers(),
        absent=[paper["short"] for name, paper in papers().items() if name not in scores],
        versions=versions,
        colour=lambda verdict: COLOURS.get(verdict, GREY),
        coloured=lambda verdict: Markup(coloured(verdict)),
        ours=ours,
    )
