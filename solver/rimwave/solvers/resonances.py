"""The modes that are waves, among the countless roots of branches, memory or a layer.

The shift lies well to the right of the imaginary axis. That axis then maps to a circle with all
other roots inside it, and Arnoldi's method finds the rim of a spectrum first.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from rimwave.solvers.arnoldi import Arnoldi
from rimwave.solvers.linearised import Linearised, ShiftInvert
from rimwave.support.parallel import total_memory

LEAST_SHARE = 0.3  # below a half, as a mode that a wall resonates with splits into two halves
_CONVERGED, _PLACED = 1e-9, 1e-4  # residuals; the second shows where a root lies
_SAME = 1e-6  # roots that are closer may be copies of one


class Found(NamedTuple):
    roots: list[tuple[complex, Any]]  # each with its shape, the nearest first
    doubt: str | None


class _Candidate(NamedTuple):
    root: complex
    error: float
    coordinates: Any


class _Search:
    def __init__(self, system: Linearised, inverse: ShiftInvert, scale: float, most: int) -> None:
        self.system, self._shift = system, inverse.shift
        kind = complex if inverse.shift.imag else float
        self.space = Arnoldi(system.comm, inverse, 2 * len(system.weights), most, kind)
        self._slowest = 1e-3 * scale

    def candidates(self, near: float) -> Iterator[_Candidate]:
        """Those that oscillate faster than they decay, the nearest first."""
        values, errors, coordinates = self.space.ritz()
        roots = self._shift + 1 / values
        for j in np.argsort(abs(roots - 1j * near)).tolist():
            if roots[j].imag > max(-roots[j].real, self._slowest):
                yield _Candidate(complex(roots[j]), float(errors[j]), coordinates[:, j])

    def shape(self, candidate: _Candidate) -> Any:
        weights = self.system.weights
        return self.space.vector(candidate.coordinates, slice(len(weights))) / weights


def waves_near(
    systems: list[Linearised], count: int, near: float, report: Callable[[str], object]
) -> Found:
    """A second system has a layer of another strength, which moves all roots but the resonances."""
    system = systems[0]
    reach = _expected_reach(system, count, near)
    shift = complex(reach / 2, near) if near > reach / 2 else reach / 2
    scale, most = near + reach, _most_vectors(systems, count)
    report("factoring")
    with ExitStack() as stack:
        inverses = [
            stack.enter_context(closing(ShiftInvert(x, shift, scale, x.is_free))) for x in systems
        ]
        searches = [_Search(*pair, scale, most) for pair in zip(systems, inverses, strict=True)]
        space, starts, steps = searches[0].space, 2, 8 * count + 40
        while True:
            for search in searches:
                while search.space.starts < starts and search.space.room:
                    search.space.add_start()
                search.space.advance(steps)
            found, obstacle = _waves(searches, count, near)
            report(f"{len(found)} of {count} modes found")
            roots = np.array([root for root, _ in found])
            copies = max(((abs(roots - x) < _SAME * abs(x)).sum() for x in roots), default=0)
            if not space.room or (len(found) == count and copies < space.starts):
                return Found(found, _doubt(len(found), count, obstacle, copies >= space.starts))
            is_short_of_starts = copies >= space.starts
            starts *= 1 + is_short_of_starts
            steps = space.steps if is_short_of_starts else max(space.steps // 4, 20)


def _expected_reach(system: Linearised, count: int, near: float) -> float:
    """How far from `near` so many modes lie, by Weyl's law for a body and for a duct."""
    cells = system.system.cells
    dimension, below = cells.dimension, (near / system.pace) ** cells.dimension
    in_body = system.pace * (below + count / (1 + (below > count))) ** (1 / dimension) - near
    ramp = cells.along_longest_side()  # its Rayleigh quotient is about the square of a duct's ω₁
    stiffness, mass = (system.dot(ramp, x @ ramp) for x in (system.energy_stiffness, system.M))
    return float(min(in_body, count * abs(stiffness / mass) ** 0.5))


def _most_vectors(systems: list[Linearised], count: int) -> int:
    system = systems[0]
    affordable = total_memory(system.comm) / 2 / (32 * sum(x.free_count for x in systems))
    return int(min(40 * count + 400, affordable, 2 * system.free_count - 2))


def _waves(
    searches: list[_Search], count: int, near: float
) -> tuple[list[tuple[complex, Any]], complex | None]:
    """The nearest that have converged, up to the first that may be a wave and has not."""
    search, found = searches[0], list[tuple[complex, Any]]()
    rivals = [list(other.candidates(near)) for other in searches[1:]]
    for candidate in search.candidates(near):
        root, error, _ = candidate
        if error < _PLACED and any(_has_moved(root, others) for others in rivals):
            continue
        if search.system.share(root, shape := search.shape(candidate)) < LEAST_SHARE:
            continue
        if error > _CONVERGED or any(not _has_stayed(root, others) for others in rivals):
            return found, root
        found.append((root, shape))
        if len(found) == count:
            break
    return found, None


def _slack(root: complex) -> float:
    return 1e-3 * abs(root) + 0.03 * abs(root.real)


def _has_stayed(root: complex, others: list[_Candidate]) -> bool:
    return any(abs(x.root - root) < _slack(root) and x.error < _PLACED for x in others)


def _has_moved(root: complex, others: list[_Candidate]) -> bool:
    return all(abs(x.root - root) > _slack(root) + x.error * abs(root) for x in others)


def _doubt(found: int, count: int, obstacle: complex | None, may_lack_copies: bool) -> str | None:
    if found < count:
        cause = "the search met no further wave"
        if obstacle:
            cause = f"near omega = {obstacle.imag:.4g} the roots lie too densely to be told apart"
        return f"Only {found} of {count} modes were found: {cause}. Ask again with another --near."
    if may_lack_copies:
        return "A multiple root may have more rows than are given. Ask again with --near at it."
    return None
