"""What a driver and its workers compare."""

import functools
import hashlib
from pathlib import Path

from .target import processor as processor


@functools.cache
def source_digest() -> str:
    """A hash of every file that compiled code can come from."""
    digest = hashlib.sha256()
    for folder in ("simd", "mathematics", "packings", "schemes", "systems", "paths"):
        for path in sorted((Path(__file__).parents[1] / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
