"""Sphinx's settings. `make docs` builds the site, and fails on any warning."""

from importlib.metadata import version as installed

from bayes_reperr.cli.help import GROUPS

project, author, release = "bayes-reperr", "The bayes-reperr developers", installed("bayes-reperr")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
smartquotes = False  # They would turn the two hyphens of an option into a dash.

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_custom_sections = [(title, "params_style") for title in GROUPS]
toc_object_entries_show_parents = "hide"
