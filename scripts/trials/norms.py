"""Orders in space on the unit disc, norm by norm.

The sources are derived by hand: a manufactured forcing would not see the gap between the mesh
and the circle. Usage: python -m trials.norms
"""

from rimwave import Case, converge

NORMS = "bulk_l2", "bulk_h1", "wall_l2", "wall_h1"

# h = Re (x + iy)⁴ is harmonic, and on the circle ∂_ν h = 4 h and Δ_Γ h = −16 h.
PARAMETERS = {"h": "x^4 - 6*x^2*y^2 + y^4", "U": "sin(2*t + 1)*h", "W": "-2*cos(2*t + 1)*h"}
WALL_SOURCES = {"kinetic": "(-4 + 16 + 4)*U", "acoustic": "(-4 + 16 - 1)*W"}


def orders(wall: str, order: int, size: float, levels: int) -> dict[str, float]:
    """Between the two finest levels."""
    case = Case.from_dict(
        {
            "parameters": PARAMETERS,
            "mesh": {"shape": "disc", "size": size, "order": order},
            "bulk": {"source": "-4*U"},
            "boundary": {"type": wall, "source": WALL_SOURCES[wall]},
            "exact": {"u": "U", "w": "W" if wall == "acoustic" else None},
            "time": {"end": 0.5, "step": 0.025, "scheme": "gauss", "order": 6},
        }
    )
    finest = converge(case, "space", levels).levels[-1].row
    return {name: finest[f"{name}_order"] for name in NORMS}


if __name__ == "__main__":
    print("wall", "order", *NORMS)
    for wall in WALL_SOURCES:
        for order in (1, 2, 3):
            print(wall, order, *(f"{x:.2f}" for x in orders(wall, order, 0.1, 3).values()))
