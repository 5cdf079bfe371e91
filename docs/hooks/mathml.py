"""MkDocs hook: typeset the formulas as MathML, which a browser draws without any script."""

import html
import logging
import re

from latex2mathml.converter import convert

# As pymdownx.arithmatex leaves them: \(inline\) in a span, and \[displayed\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
PRIMED_POWER = re.compile(r"(\w'+)\^")  # as in f''^2, which TeX reads and the converter refuses
# Operators that the converter sets as letters, with no space around them: log, exp, ~ and ±.
UNSPACED = re.compile(r"<mi>(log|exp|&#x0007E;|&#x000B1;)</mi>")
log = logging.getLogger("mkdocs.hooks.mathml")


def on_page_content(content, page, config, files):
    def typeset(match):
        tag, latex = match[1], PRIMED_POWER.sub(r"{\1}^", html.unescape(match[2]))
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # the converter passes a command that it does not know through as text
            log.warning("%s: unknown command in the formula %s", page.file.src_uri, latex)
        mathml = UNSPACED.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
