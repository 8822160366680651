"""What an explicit scheme multiplies by, and what it solves for."""

from typing import Any, NamedTuple

from rimwave.algebra.operator import Operator


class Split(NamedTuple):
    """K = explicit + implicit. Every block of M and B is implicit."""

    explicit: Operator  # the stiffness of the fields that carry waves
    implicit: Operator  # the springs of the others, such as a wall's branches or a memory
    layer_explicit: Operator  # the same two parts of what a PML adds to K
    layer_implicit: Operator
    layer_damping: Operator  # its part of B


# Which terms each of them takes, by the fields of `Use`.
PARTS: dict[str, dict[str, Any]] = {
    "explicit": {"order": 0, "in_equation": True, "of_layer": False, "is_implicit": False},
    "implicit": {"order": 0, "in_equation": True, "of_layer": False, "is_implicit": True},
    "layer_explicit": {"order": 0, "of_layer": True, "is_implicit": False},
    "layer_implicit": {"order": 0, "of_layer": True, "is_implicit": True},
    "layer_damping": {"order": 1, "of_layer": True},
}


def is_local(operator: Operator) -> bool:
    """Whether a solve with it needs nothing but each node's own unknowns, in two rounds.

    A block that couples neighbours must then go one way: it reads a field whose own equation
    reads no other, so that this field can be solved for first.
    """
    readers = {test for block in operator.terms for test, trial in block.links if test != trial}
    return all(
        test != trial and trial not in readers
        for block in operator.terms
        if not block.is_nodal
        for test, trial in block.links
    )
