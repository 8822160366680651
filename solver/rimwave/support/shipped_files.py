"""The cases and Gmsh scripts that come with rimwave."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package; a checkout keeps them at its top.
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parents[1]


def shipped_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_ROOT / "configs").glob("*.toml"))}


def shape_script(shape: str) -> Path:
    return _ROOT / "meshes" / f"{shape}.geo"
