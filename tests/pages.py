"""Runs the code in the manual's pages. As a script, it writes their output and figures back: `make examples`.

The `python` blocks of a page run in order, as one program. An `output` block right after one holds what it prints.
"""

import contextlib
import io
import math
import re
import shutil
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt

EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```(?:\n\n```output\n(?P<output>.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")
ROUNDING = 1e-10  # smaller numbers are rounding errors, which differ between processors


def examples(text):
    return list(EXAMPLE.finditer(text))


def run_examples(page):
    """What each example of the page prints. Files go to the current folder."""
    names, outputs = {"__name__": "__main__"}, []
    for example in examples(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), names)
        outputs.append("".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()))
    plt.close("all")
    return outputs


def agree(shown, printed):
    """The same words, and the same numbers to 5% or to their last digit, since processors round differently."""
    if NUMBER.sub(" # ", shown).split() != NUMBER.sub(" # ", printed).split():
        return False
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent
        if not math.isclose(float(old), float(new), rel_tol=0.05, abs_tol=max(1.01 * last_digit, ROUNDING)):
            return False
    return True


def refresh(page):
    """Fills the page's `output` blocks, and replaces each figure that it both saves and shows."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(run_examples(page))
        text = page.read_text(encoding="utf-8")
        for figure in re.findall(r"\]\(([^)]+\.png)\)", text):
            if Path(Path(figure).name).exists():
                shutil.copy(Path(figure).name, page.parent / figure)

    def with_output(example):
        printed = next(outputs)
        if example["output"] is None:
            return example[0]
        return f"```python\n{example['code']}```\n\n```output\n{printed}```"

    page.write_text(EXAMPLE.sub(with_output, text), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for name in sys.argv[1:]:
        print(name, flush=True)
        refresh(Path(name).resolve())
