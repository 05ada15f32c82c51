"""Sphinx's settings, for `make docs`."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import ensemble

project, release = "lie-poisson-ensemble", ensemble.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["static"], ["manual.css"]
html_math_renderer = "mathml"
myst_heading_anchors = 3
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]  # the two forms that GitHub typesets
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that a shell's $HOME and $PATH stay text
exclude_patterns = ["*.ipynb"]
default_role = "literal"
smartquotes = False  # "midpoint" is copied from the page into code
autodoc_typehints = "none"  # spelled out, one ArrayLike fills three lines; the docstrings give the shapes
autodoc_preserve_defaults = True


def _as_plain_text(app, what, name, obj, options, lines):
    """Docstrings are plain text, where * is an adjoint and |x| a size. What is indented keeps its layout,
    and a paragraph of lines like "name: meaning" becomes a list of arguments."""
    result, laid_out, listing = [], False, False
    for line in lines:
        indented = line.startswith("    ") and (laid_out or not result or not result[-1])
        if indented and not laid_out:
            result += [".. code-block:: text", ""]
        laid_out = indented or (laid_out and not line)
        escaped = re.sub(r"(`[^`]*`)|([*|]|_\b)", lambda found: found[1] or f"\\{found[2]}", line.strip())
        argument = re.match(r"(\w+(?:, \w+)*): (.*)", escaped) if listing or not result or not result[-1] else None
        listing = bool(argument) or (listing and bool(line))
        if listing:
            escaped = f"- `{argument[1]}`: {argument[2]}" if argument else f"  {escaped}"
        result.append(line if laid_out else escaped)
    lines[:] = result


def _mathml(latex, display):
    """With TeX's spaces: none around a slash or a bar, and a thin one after a name such as cos."""
    mathml = convert(latex, display=display)
    mathml = re.sub(r"<mo([^>]*>&#x000(?:2F|7C);)", r'<mo lspace="0" rspace="0"\1', mathml)
    return re.sub(r"<mi>(ln|sin|cos|sinh|coth)</mi>", r'<mo lspace="0.1em" rspace="0.17em">\1</mo>', mathml)


def _inline_formula(writer, node):
    writer.body.append(_mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def _displayed_formula(writer, node):
    writer.body.append(f'<div class="formula">{_mathml(node.astext(), "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    # Browsers typeset MathML themselves, so the site needs no script and no network for its formulas.
    app.add_html_math_renderer("mathml", (_inline_formula, None), (_displayed_formula, None))
    app.connect("autodoc-process-docstring", _as_plain_text, priority=100)
