"""The presets and cluster profiles that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def _files(folder: str) -> dict[str, Path]:
    # A wheel carries them inside the package; a checkout has them at its top.
    root = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent
    return {path.stem: path for path in sorted((root / folder).glob("*.toml"), key=lambda path: path.stem)}


def presets() -> dict[str, Path]:
    return _files("pipelines")


def profiles() -> dict[str, Path]:
    return _files("cluster")


def summary(path: Path) -> str:
    """A shipped file's first line of comment."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
