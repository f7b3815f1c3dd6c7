"""Sphinx's settings. The site needs no network: its equations are MathML, and its search local."""

import re
from importlib.resources import files
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes

import jaxpp

project = html_title = "jaxpp"
release = jaxpp.__version__
root_doc = "README"
html_theme = "furo"
html_show_copyright = html_copy_source = False
# Without a math font, which not every system has, a browser cannot stretch brackets.
html_static_path = ["static", str(files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf")]
html_css_files = ["manual.css"]
smartquotes = False  # most quotes here are round a string's value
html_math_renderer = "mathml"
exclude_patterns = [".doctrees"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

default_role = "literal"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style"), ("Method", "returns_style")]
toc_object_entries_show_parents = "hide"


def _write_math(translator: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    formula = re.sub(r"\\(?:begin|end){aligned}", "", node.astext())
    if r"\\" not in formula:  # docutils aligns only what has several lines
        formula = formula.replace("&", "")
    mathml = tex2mathml(formula, as_block=is_block)
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _link_names(app: Any, document: nodes.document) -> None:
    """A public name in backticks, such as `pp.simulate(...)`, leads to its entry."""
    for node in list(document.findall(nodes.literal)):
        named = re.fullmatch(r"(?:pp\.|jaxpp\.|(?=[A-Z][a-z]))([\w.]+)(?:\(.*\))?", node.astext())
        if named and not isinstance(node.parent, nodes.reference | addnodes.pending_xref):
            target = dict(refdomain="py", reftype="obj", reftarget=f"jaxpp.{named[1]}")
            node.replace_self(addnodes.pending_xref("", node.deepcopy(), **target))


def setup(app: Any) -> None:
    from pygments.lexers.special import TextLexer

    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.add_lexer("csv", TextLexer)
    app.connect("doctree-read", _link_names)
