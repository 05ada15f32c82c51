"""Values computed independently of this package, from the conventions in docs/method.md."""

import json
from pathlib import Path

import numpy as np

KNOWN = json.loads(Path(__file__).with_name("known_answers.json").read_text())


def array(value):
    return np.array(value["real"]) + 1j * np.array(value["imag"]) if isinstance(value, dict) else np.array(value)
