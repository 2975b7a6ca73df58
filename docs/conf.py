"""Sphinx settings for `make docs`."""

import nmhsic

project = "nmhsic"
release = nmhsic.__version__
copyright = "the nmhsic developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# Both spellings of mathematics show in the repository too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = "nmhsic"
html_static_path = ["style"]
html_css_files = ["tables.css"]

# These classes give their public module, for pickles. autodoc needs the real one for their fields.
nmhsic.IndependenceResult.__module__ = "nmhsic._procedures.result"
nmhsic.DependenceMap.__module__ = "nmhsic._procedures.map.result"
nmhsic.causal.Graph.__module__ = nmhsic.causal.Ranking.__module__ = "nmhsic.causal._results"
