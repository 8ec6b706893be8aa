"""Sphinx's settings for `make docs`. The source folder is the repository's root."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import mbpandas

project, release = "mbpandas", mbpandas.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "tutorials/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_raise_on_error = "auto", True
nb_execution_timeout, nb_execution_in_temp = 240, True
nb_merge_streams, nb_output_stderr = True, "remove"
# A summary prints as it does in a terminal.
nb_mime_priority_overrides = [("html", "text/html", 200)]

default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"

html_theme, html_title = "furo", "mbpandas"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_extra_path = ["index.html"]
# A browser does not let a page on disk read the others, which excerpts would need.
html_show_search_summary = False
html_math_renderer = "mathml"

NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python 3}
---
"""


def run_examples(app, name, source):
    """Make a page's examples into cells, so that the site shows their output and plots."""

    def cell(found):  # Those with a cluster need the reader's own.
        return found[0] if "distributed" in found[0] else f"```{{code-cell}}\n{found[1]}```"

    if name.startswith("docs/"):
        text = re.sub(r"(?s)```python\n(.*?)```", cell, source[0])
        source[0] = NOTEBOOK * (text != source[0]) + text


def mathml(writer, node):
    """Browsers typeset MathML themselves, so the site needs no script or font from outside."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", run_examples)
    app.add_html_math_renderer("mathml", (mathml, None), (mathml, None))
