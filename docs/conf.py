from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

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
# Browsers draw MathML themselves. Sphinx's default fetches a script, and shows raw TeX offline.
html_math_renderer = "mathml"


def write_mathml(translator, node):
    translator.body.append(tex2mathml(node.astext(), isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
