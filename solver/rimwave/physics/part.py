"""What the entries of [[bulk]] and [[boundary]] have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

from rimwave.keys.table import Groups, Table, key
from rimwave.physics.terms import Field, Place, Term

if TYPE_CHECKING:
    from rimwave.physics.bulk import Bulk


class FarSide(NamedTuple):
    """Side 2 of a sheet."""

    u: Field
    materials: dict[Place, "Bulk"]  # for each piece
    is_another_medium: bool  # than side 1, anywhere


@dataclass(frozen=True)
class Site:
    """All that an entry is told of the mesh."""

    place: Place
    dimension: int
    pieces: list[tuple[Place, "Bulk"]]  # of a wall, each with the material behind it
    far_side: FarSide | None = None  # of a sheet that couples its sides; the pieces are on side 1


class Part(Table):
    on: Groups | None = key(None, "Group names or numbers. Default: all that no other names.")

    def terms(self, site: Site) -> list[Term]:
        raise NotImplementedError

    @property
    def label(self) -> object:
        """Its groups, as the summary gives them."""
        return self.on[0] if self.on and len(self.on) == 1 else self.on

    @property
    def joined_groups(self) -> list[str | int]:
        """Two groups whose nodes are one and the same, or none."""
        return []


class Wall(Part):
    # On interior facets u stays continuous, or has two sides that are apart or that it couples.
    sheet: ClassVar[Literal["continuous", "apart", "coupled"] | None] = None

    def absorbed_share(self, frequency: float) -> float:
        """Of the energy that meets it from all directions, or less. The wall is `settled`."""
        return 0.0

    def settled(self, key: str, find: Callable[[str], Path]) -> tuple[Self, dict[str, Any]] | None:
        """The wall once any file is read and any fit is made, and its entry in the summary.

        Only rank 0 calls it. `find` gives the path of a file that the case names.
        """
        return None
