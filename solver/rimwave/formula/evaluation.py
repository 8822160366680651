"""Evaluates a formula again and again at the same points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rimwave.formula.expression import Expression, nodes
from rimwave.formula.operations import OPERATIONS
from rimwave.support.arrays import Floats


class Evaluator:
    """A formula at fixed points. What depends on the points alone is worked out once."""

    def __init__(self, root: Expression, points: Mapping[str, Floats] | None = None) -> None:
        points = points or {}
        self._root = root
        self._shape = np.shape(points.get("x", 0.0))
        parts = nodes(root)
        fixed = [node for node in parts if node.variables <= points.keys()]
        varying = [node for node in parts if not node.variables <= points.keys()]
        still_needed = {root, *(operand for node in varying for operand in node.operands)}
        self._hoisted = Program(fixed, keep=still_needed).run({}, points)
        self._program = Program(varying, keep={root})

    def __call__(self, **variables: float | Floats) -> Floats:
        """The values at the points, not to be changed. They may be infinite or NaN."""
        values = self._program.run(dict(self._hoisted), variables)
        result = values[self._root]
        if result.shape == self._shape:
            return np.asarray(result)
        return np.broadcast_to(result, self._shape)


class Program:
    """Operations in order, each with the intermediate results that it is the last to use."""

    def __init__(self, parts: list[Expression], keep: set[Expression]) -> None:
        last_user = {operand: node for node in parts for operand in node.operands}
        self._lines = [
            (node, {x for x in node.operands if last_user[x] is node} - keep) for node in parts
        ]

    def run(
        self, values: dict[Expression, Any], variables: Mapping[str, float | Floats]
    ) -> dict[Expression, Any]:
        with np.errstate(all="ignore"):
            for node, spent in self._lines:
                if node.operands:
                    operands = [values[operand] for operand in node.operands]
                    values[node] = OPERATIONS[node.operation].evaluate(*operands)
                else:
                    leaf = variables[node.leaf] if isinstance(node.leaf, str) else node.leaf
                    values[node] = np.asarray(leaf, dtype=float)
                for operand in spent:
                    del values[operand]
        return values
