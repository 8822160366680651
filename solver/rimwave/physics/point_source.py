from rimwave.keys.table import Point, Table, key
from rimwave.keys.values import OfTime
from rimwave.physics.terms import PointLoad


class PointSource(Table):
    """Adds signal(t) δ(x − at) to the bulk's source."""

    at: Point = key(..., "Its position.")
    signal: OfTime = key(
        ..., "Its strength, a formula in t. With mesh.frequency it may be left out."
    )

    def term(self, entry: str) -> PointLoad:
        return PointLoad(entry, tuple(self.at), self.signal.symbolic, self.signal.key)
