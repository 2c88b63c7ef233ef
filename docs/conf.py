"""Sphinx settings. The examples on the pages are run by the test suite."""

project = "survaft"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "exclude-members": "set_fit_request, set_score_request, set_predict_request",
}
myst_heading_anchors = 3
napoleon_use_ivar = True
html_theme = "alabaster"
