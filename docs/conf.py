"""Sphinx's settings for the manual. `make docs` builds it; nothing in the pages is run."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from gpmm_torch import __version__

project, release = "gpmm-torch", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "scripts.manual.docstrings",
    "scripts.manual.mathml",
    "scripts.manual.navigation",
]

# Only Markdown that a repository's viewer shows too.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that a price is no formula
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes alone, since "mean" is a string to type

default_role = "literal"
autodoc_typehints = "none"  # most inputs are any kind of array, which the text says better
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_attr_annotations = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False
html_theme_options = {
    "light_css_variables": {"color-brand-primary": "#0072B2", "color-brand-content": "#0072B2"},
    "dark_css_variables": {"color-brand-primary": "#56B4E9", "color-brand-content": "#56B4E9"},
}
for _colours in html_theme_options.values():
    _colours["color-brand-visited"] = _colours["color-brand-content"]

copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
