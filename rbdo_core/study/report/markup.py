"""Markdown as HTML that needs no network: the mathematics becomes MathML."""

from html import escape

from latex2mathml.converter import convert
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath


class _Renderer(IPythonRenderer):
    def inline_math(self, body: str) -> str:
        return mathml(body, "inline")

    def block_math(self, body: str) -> str:
        return mathml(body, "block")

    def latex_environment(self, name: str, body: str) -> str:
        return mathml(rf"\begin{{{name}}}{body}\end{{{name}}}", "block")


def html(markdown: str, *, tags: bool = False) -> str:
    """Unless `tags`, HTML in the text stays text: a computed sentence may quote a parameter."""
    renderer = _Renderer(escape=not tags, allow_harmful_protocols=False, exclude_anchor_links=True)
    return str(MarkdownWithMath(renderer=renderer).render(markdown))


def mathml(tex: str, display: str) -> str:
    try:
        return convert(tex.replace("{aligned}", "{align*}"), display=display)
    except Exception:  # latex2mathml has no common base for its errors
        return f"<code>{escape(tex)}</code>"
