"""How Sphinx builds the site. Run ``make docs``."""

import os
import sys
from pathlib import Path

import ietdmfc as mf

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "ietdmfc"
author = copyright = "The ietdmfc developers"
release = mf.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    # It copies MathJax into the site, which then needs no network.
    "sphinx-mathjax-offline",
    "front_page",
    "python_reference",
    "command_reference",
]

# The pages keep to the Markdown that a repository's host shows too: anchors from headings, and $maths$.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# Two hyphens begin an option, and are never a dash.
smartquotes_action = "qe"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
# The first fit after an installation compiles the filter.
nb_execution_timeout = 600
nb_merge_streams = True
# A warning that a tutorial does not catch stops the build. What else reaches standard error is progress.
os.environ["PYTHONWARNINGS"] = "error::UserWarning"
nb_output_stderr = "remove"
# The kernel shows figures only if it chooses the backend itself.
os.environ.pop("MPLBACKEND", None)

default_role = "py:obj"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ietdmfc {release}"
html_css_files = ["manual.css"]
html_static_path = ["site/manual.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
