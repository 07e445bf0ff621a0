"""A Sphinx extension that sets formulas when the site is built, so that reading it needs no script and no network.

LaTeX in a page becomes MathML. A docstring has its formula in Unicode, as an indented block, which is set apart
with its subscripts and powers.
"""

import itertools
import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.ext.autosummary import autosummary_table
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective
from sphinx.writers.html5 import HTML5Translator

_LOG = logging.getLogger(__name__)
_TILDE = ("<mi>&#x0007E;</mi>", "<mo>∼</mo>")  # the converter sets \sim as a letter, with no space around it
# x_{…}, x^(…) with at most one level of inner parentheses, and x^word.
_INDEX = re.compile(r"_\{(?P<lower>[^}]*)\}|\^\((?P<upper>(?:[^()]|\([^()]*\))*)\)|\^(?P<word>−?\w+)")


def _write_mathml(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    mathml = convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    if unknown := re.search(r"\\\w+", mathml):  # the converter passes these through as text
        _LOG.warning("unknown LaTeX command %s", unknown[0], location=node)
    writer.body.append(mathml.replace(*_TILDE))
    raise nodes.SkipNode


class Formula(SphinxDirective):
    """A formula in Unicode, whose lines and spaces are kept."""

    has_content = True

    def run(self) -> list[nodes.Node]:
        text = "\n".join(self.content).replace(r"\|", "|")  # reference.py has escaped them
        formula = nodes.paragraph(classes=["formula"])
        position = 0
        for index in _INDEX.finditer(text):
            formula += nodes.Text(text[position : index.start()])
            if index["lower"]:
                formula += nodes.subscript(text=index["lower"])
            else:
                formula += nodes.superscript(text=index["upper"] or index["word"])
            position = index.end()
        formula += nodes.Text(text[position:])
        return [formula]


def _mark_formulas(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """An indented block after a blank line is a formula, up to the docstring's first section."""
    description = list(itertools.takewhile(lambda line: not re.fullmatch(r"[A-Z]\w+:", line), lines))
    text = re.sub(r"(?<!::)\n\n(?=    \S)", "\n\n.. formula::\n\n", "\n".join(description))
    lines[: len(description)] = text.split("\n")


def _close_summaries(app: Sphinx, page: nodes.document) -> None:
    """A summary whose colon leads to a formula gets a full stop in a table, where no formula follows."""
    for table in page.findall(autosummary_table):
        for paragraph in table.findall(nodes.paragraph):
            if paragraph.astext().endswith(":"):
                paragraph[-1] = nodes.Text(paragraph[-1].astext().removesuffix(":") + ".")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("doctree-read", _close_summaries)
    app.add_directive("formula", Formula)
    app.connect(
        "autodoc-process-docstring", _mark_formulas, priority=100
    )  # before napoleon reads the sections
