from importlib.metadata import version as installed_version

project = "crank"
author = "The crank developers"
copyright = "2026, the crank developers"
release = installed_version("scanpy-crank")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and CI runs them separately

html_theme = "sphinx_book_theme"
html_title = "crank"
