"""An executed notebook as one page that stands alone: no script, no font or style to fetch."""

import re
from collections.abc import Iterator
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from rbdo_core.study.report.markup import html
from rbdo_core.study.running.notebooks import NUMBER
from rbdo_core.study.running.outputs import NotebookRun

TEMPLATES = Environment(
    loader=PackageLoader("rbdo_core.study.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["markdown"] = lambda text: Markup(html(text))
WIDGET = "application/vnd.jupyter.widget-view+json"
FOLDED = Markup('<details class="fold"><summary>Code</summary>{}</details>')


def notebook_page(run: NotebookRun) -> str:
    formatter = HtmlFormatter(cssclass="code", style="friendly")
    return TEMPLATES.get_template("notebook.html").render(
        run=run,
        blocks=[block for cell in run.executed["cells"] for block in _blocks(cell, formatter)],
        code_style=Markup("\n".join(formatter.get_token_style_defs(".code"))),
    )


def _blocks(cell: dict[str, Any], formatter: HtmlFormatter) -> Iterator[Markup]:
    source = "".join(cell["source"])
    if "papermill-error-cell-tag" in cell["metadata"].get("tags", []):
        return  # the page has its own notice
    if cell["cell_type"] == "markdown":
        yield Markup(_link_pages(html(source, tags=True)))
    elif cell["cell_type"] == "code" and source:
        code = Markup(highlight(source, PythonLexer(), formatter))
        yield FOLDED.format(code) if "fold" in cell["metadata"].get("tags", []) else code
        for output in cell["outputs"]:
            yield Markup('<div class="output">{}</div>').format(_output(output))


def _output(output: dict[str, Any]) -> Markup:
    data = output.get("data", {})
    if WIDGET in data:
        return Markup('<p class="aside">In JupyterLab there is a slider here.</p>')
    for kind in ("image/png", "image/jpeg"):
        if kind in data:
            return Markup('<img alt="Figure" src="data:{};base64,{}">').format(
                kind, "".join(data[kind])
            )
    if rich := data.get("text/html") or data.get("image/svg+xml"):
        return Markup("".join(rich))
    if text := data.get("text/markdown") or data.get("text/latex"):
        return Markup(html("".join(text)))
    text = (
        "\n".join(output.get("traceback", [])) or output.get("text") or data.get("text/plain", "")
    )
    return Markup("<pre>{}</pre>").format(re.sub(r"\x1b\[[\d;]*m", "", "".join(text)))


def _link_pages(text: str) -> str:
    """A link to another notebook of the study leads to that notebook's page."""
    return re.sub(rf'href="{NUMBER}(\w+)\.ipynb', r'href="../\1/\1.html', text)
