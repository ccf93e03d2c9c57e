"""Render formulas as MathML while building, so that the pages need no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))


def _inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(writer, node):
    for formula in node.astext().strip().split("\n\n"):
        writer.body.append(f'<div class="math">{convert(formula, display="block")}</div>')
    raise nodes.SkipNode
