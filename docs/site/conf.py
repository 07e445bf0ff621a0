"""Sphinx's settings for the site, which scripts/site.sh builds.

The source folder is the project's root, so that a link in the site is the same as in the repository.
"""

import importlib
import inspect
import sys
from pathlib import Path

from sphinx.application import Sphinx

import torchssim

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = "torchssim"
release = torchssim.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "formulas",
    "reference",
]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
# Sphinx would walk through every other folder of the root, virtual environments too.
exclude_patterns = [path.name for path in HERE.parents[1].iterdir() if path.is_dir() and path.name != "docs"]
exclude_patterns.append("docs/site")
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only
html_math_renderer = "mathml"

html_theme = "furo"
html_title = "torchssim"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]
templates_path = ["templates"]
html_additional_pages = {"index": "index.html"}
copybutton_exclude = ".gp, .go"  # a doctest's prompts and output


def _public_classes() -> set[str]:
    modules = [importlib.import_module(page.stem) for page in HERE.parent.glob("api/*.rst")]
    return {name for module in modules for name, _ in inspect.getmembers(module, inspect.isclass)}


# A class shows what it inherits from private bases. What it inherits from these is documented with them.
_documented_bases = _public_classes() | {"Module", "Optimizer", "BaseException", "tuple", "dict", "object"}
_documented_bases |= {"LightningModule", "Callback", "IterableDataset"}
autodoc_default_options = {
    "members": True,
    "show-inheritance": True,
    "inherited-members": ",".join(sorted(_documented_bases)),
}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autosummary_generate = False
napoleon_numpy_docstring = False
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

# The sidebar. A page that is not named here joins "Working with them".
NAVIGATION = {
    "Start": ["concepts", "choosing"],
    "Tutorials": [
        "tutorials/photograph",
        "tutorials/hierarchical",
        "tutorials/vamp_network",
        "tutorials/bayesian_network",
        "tutorials/sparse_training",
        "tutorials/echo_cancellation",
    ],
    "Problems": ["models", "imaging", "learned-prior", "graphs", "ldpc"],
    "Engines": [
        "samplers",
        "gibbs",
        "layers",
        "message-passing",
        "estimation",
        "optimizers",
        "solve",
        "filters",
    ],
    "Working with them": ["training", "experiments", "devices", "compilation", "extending"],
    "The project": ["benchmarks", "limits", "survey", "../CONTRIBUTING"],
    "API reference": ["api/*"],
}


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the sidebar's tables of contents to the README, whose file stays plain Markdown."""
    if page != root_doc:
        return
    named = {name for pages in NAVIGATION.values() for name in pages}
    others = sorted({path.stem for path in HERE.parent.glob("*.md")} - named)
    sidebar = NAVIGATION | {"Working with them": NAVIGATION["Working with them"] + others}
    for caption, pages in sidebar.items():
        entries = "\n".join(f"docs/{name}" for name in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
