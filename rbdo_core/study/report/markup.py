"""Markdown as HTML that needs no network: the mathematics becomes MathML."""

import re
from functools import lru_cache
from html import escape
from xml.etree.ElementTree import tostring

from latex2mathml.converter import convert_to_element
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath, MathInlineParser


class _Parser(MathInlineParser):
    """Dollars may be money. Mathematics has a space inside both or neither, and no digit after."""

    SPECIFICATION = MathInlineParser.SPECIFICATION | {
        "inline_math_tex": r"(?<![$\\])\$(?P<math_inline_tex>"
        r"(?!\s)(?:\\[\s\S]|[^$\\])+(?<!\s)|\s(?:\\[\s\S]|[^$\\])+(?<=\s)"
        r")\$(?!\d)"
    }


class _Renderer(IPythonRenderer):
    def inline_math(self, body: str) -> str:
        return mathml(body, "inline")

    def block_math(self, body: str) -> str:
        return mathml(body, "block")

    def latex_environment(self, name: str, body: str) -> str:
        return mathml(rf"\begin{{{name}}}{body}\end{{{name}}}", "block")


@lru_cache(maxsize=1000)  # the cases of a sweep share their prose
def html(markdown: str, *, tags: bool = False) -> str:
    """Unless `tags`, HTML in the text stays text: a computed sentence may quote a parameter."""
    renderer = _Renderer(escape=not tags, allow_harmful_protocols=False, exclude_anchor_links=True)
    return str(MarkdownWithMath(renderer=renderer, inline=_Parser()).render(markdown))


def mathml(tex: str, display: str) -> str:
    try:
        root = convert_to_element(tex.replace("{aligned}", "{align*}"), display=display)
    except Exception:  # latex2mathml has no common base for its errors
        return f"<code>{escape(tex)}</code>"
    for element in root.iter():
        for attribute in ("href", "style"):
            element.attrib.pop(attribute, None)
    # Its own `convert` unescapes everything, tags included, where only its symbols need it.
    return re.sub(r"&amp;(#x\w+;)", r"&\1", tostring(root, encoding="unicode"))
