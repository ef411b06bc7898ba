"""The Sphinx configuration. Neither building the site nor reading it needs a network."""

import sys
from pathlib import Path

import mmops

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "mmops"
release = version = mmops.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "catalogue",
    "printed_output",
    "reference",
]
exclude_patterns = ["_generated"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

copybutton_exclude = ".linenos, .gp, .go"

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"helpers\.py$",
    # The index is written by hand, to group the scripts by field while they stay in one folder.
    "copyfile_regex": r".*index\.rst",
    # The index's minigallery directives warn without this.
    "backreferences_dir": "_generated/backreferences",
    "within_subsection_order": "FileNameSortKey",
    # A change to mmops can change what an unchanged script prints.
    "run_stale_examples": True,
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "image_srcset": ["2x"],
}

html_theme = "pydata_sphinx_theme"
html_title = "mmops"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"**": ["contents"]}
templates_path = ["_ext/templates"]
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": {"*": ["page-toc"], "tutorials/*": []},
    "footer_start": [],
    "footer_end": [],
}
