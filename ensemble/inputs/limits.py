"""How much a file may hold for its purpose, so that a larger one is refused before it has been read."""

import math
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..validation.checks import MAX_BONDS, MAX_COPIES


class TooLarge(InputError):
    """A file past its limit, however it is read."""


class Limit(NamedTuple):
    rows: int  # of a table with several columns
    numbers: int
    words: str  # "4,096 vortices"

    @property
    def line(self) -> int:
        """In characters."""
        return 2**16 + 40 * self.numbers

    @property
    def bytes(self) -> int:
        return min(2**30, 2**24 + 100 * self.numbers)

    def refusal(self, path: Path) -> TooLarge:
        return TooLarge(f"{path} holds more than the limit of {self.words}.")

    def require_shape(self, path: Path, shape: tuple[int, ...]) -> None:
        size = math.prod(shape)
        if size > self.numbers or (shape and self.rows < shape[0] < size):
            raise self.refusal(path)

    def require_size(self, path: Path) -> None:
        if path.is_file() and path.stat().st_size > self.bytes:
            raise TooLarge(
                f"{path} is larger than the limit of {self.bytes // 2**20:,} MiB for at most {self.words}."
            )


# A row may hold a number, a position or two sites, and the nine entries of a matrix.
SITES = Limit(MAX_COPIES, 13 * MAX_COPIES, f"{MAX_COPIES:,} spins")
BONDS = Limit(MAX_BONDS, 12 * MAX_BONDS, f"{MAX_BONDS:,} bonds")
STARTS = Limit(2**24, 2**26, f"{2**24:,} starting states, with {2**26:,} numbers in all")
