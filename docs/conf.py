"""The settings of the docs site, which `scripts/docs` builds with Sphinx."""

import importlib
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE / "_site"), str(HERE.parent)]

project = "jaxspec"
release = importlib.import_module("jaxspec").__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "reference"]
exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Straight quotes can be pasted into code.

autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_attr_annotations = False
napoleon_use_param = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxspec {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
