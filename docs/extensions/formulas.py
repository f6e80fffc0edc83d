"""Turns LaTeX into MathML while the site is built, so that its pages need no script for it."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class Formulas(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(_Renderer(md), "formulas", priority=0)


class _Renderer(Postprocessor):
    def run(self, text):
        return _MARKED.sub(_rendered, text)


def _rendered(match):
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    # A browser would stretch a norm's opening bars, but not the closing ones under an exponent.
    mathml = mathml.replace("<mo>&#x02016;</mo>", '<mo stretchy="false">&#x02016;</mo>')
    return f'<{tag} class="formula">{mathml}</{tag}>'
