"""Tables as LaTeX that needs no package. Numbers are set as mathematics, and all else stays text."""

import re
import unicodedata

from .digits import Number
from .table import Table, Text

_GREEK = {
    "αβγδεζηθικλμνξπρστυφχψω": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi "
    "rho sigma tau upsilon varphi chi psi omega",
    "ϵϑϕςΓΔΘΛΞΠΣΥΦΨΩ": "epsilon vartheta phi varsigma Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
}
_SIGNS = {"±×·⟨⟩≤≥≈≠∞∂∇ℓħ⊥∥→": "pm times cdot langle rangle le ge approx ne infty partial nabla ell hbar perp "
          "parallel to"}  # fmt: skip
#: What TeX would obey, would print as another character, or does not know.
_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which the \\ of the row before would take
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "–": "--",
    "−": "$-$",
    **{digit: f"$^{k}$" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{digit: f"$_{k}$" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        character: f"$\\{name}$"
        for characters, names in (_GREEK | _SIGNS).items()
        for character, name in zip(characters, names.split(), strict=True)
    },
}


def as_latex(table: Table, headline: str) -> str:
    """A float, whose caption also says what was run."""
    caption = [_escaped(f"{table.title} ({headline}).")]
    if table.footer:
        first, *rest = (table.footer,) if isinstance(table.footer, str) else table.footer
        caption.append(_set((first[:1].upper() + first[1:], *rest, ".")))
    header, *rows = ("    " + " & ".join(map(_set, row)) + r" \\" for row in (table.header, *table.rows))
    columns = "".join("l" if left else "r" for left in table.flush_left)
    rule = r"    \hline"
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"  \centering\small\setlength{\tabcolsep}{4pt}",
            rf"  \caption{{{' '.join(caption)}}}",
            rf"  \begin{{tabular}}{{{columns}}}",
            *(rule, header, rule, *rows, rule),
            r"  \end{tabular}",
            r"\end{table}",
        ]
    )


def _set(text: Text) -> str:
    parts = (text,) if isinstance(text, str) else text
    return "".join(_mathematics(part) if isinstance(part, Number) else _escaped(part) for part in parts)


def _mathematics(number: Number) -> str:
    text = re.sub(r"e([+-]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", number)
    return "$" + text.replace("±", r"\pm").replace("inf", r"\infty").replace(",", r"\,") + "$"


def _escaped(text: str) -> str:
    characters = (c if c.isprintable() else " " for c in unicodedata.normalize("NFC", text))
    apart = re.sub(r"([-',])(?=\1)", "\\1\0", "".join(characters))  # or TeX would join -- into a dash
    return "".join(_ESCAPES.get(character, character) for character in apart).replace("\0", "{}")
