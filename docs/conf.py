from crossmix import __version__

project = html_title = "crossmix"
release = __version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
# The copy button takes the code of an example, without its prompts and its output.
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True
