"""Turns LaTeX into MathML while the site is built, so that its pages need no script for it."""

import html
import re

from latex2mathml.converter import convert

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    return _MARKED.sub(_rendered, content)


def _rendered(match):
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    # A browser would stretch a norm's opening bars, but not the closing ones under an exponent.
    mathml = mathml.replace("<mo>&#x02016;</mo>", '<mo stretchy="false">&#x02016;</mo>')
    return f'<{tag} class="formula">{mathml}</{tag}>'
