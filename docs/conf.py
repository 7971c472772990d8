import re
from importlib.metadata import version as installed_version

from docutils import nodes
from sphinx import addnodes

project = "crank"
author = "The crank developers"
copyright = "2026, the crank developers"
release = installed_version("scanpy-crank")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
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

# Without a network, the empty inventory lets the manual build, only without these links.
intersphinx_mapping = {
    name: (f"https://{name}.readthedocs.io/en/stable/", (None, "offline.inv"))
    for name in ("scanpy", "anndata")
}
intersphinx_timeout = 10
napoleon_preprocess_types = True
napoleon_type_aliases = {"AnnData": "~anndata.AnnData"}

html_theme = "sphinx_book_theme"
html_title = "crank"


def link_names(_, document):
    """Link code such as `sc.tl.leiden` to its manual, so that the pages stay plain Markdown."""
    for literal in list(document.findall(nodes.literal)):
        target = re.sub(r"^sc\.", "scanpy.", literal.astext())
        target = "anndata.AnnData" if target == "AnnData" else target
        is_linked = isinstance(literal.parent, nodes.reference | addnodes.pending_xref)
        if re.fullmatch(r"(scanpy|anndata)(\.\w+)+", target) and not is_linked:
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=target, refexplicit=True
            )
            literal.replace_self(link)
            link += literal


def setup(app):
    app.connect("doctree-read", link_names)
