"""A formula in the solution, with its arithmetic in one compiled loop."""

from collections.abc import Collection, Mapping
from typing import Any

from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression, call, fold, nodes, substitute, variable
from rimwave.kernels.pointwise import Picked, Vector, fused, into, is_compilable
from rimwave.support.arrays import Floats


class CompiledFormula:
    """NumPy keeps the parts that do not hold the `unknowns`, and functions such as sin, for which
    it has vector instructions."""

    def __init__(
        self, root: Expression, points: Mapping[str, Floats], unknowns: Collection[str]
    ) -> None:
        parts: dict[Expression, Expression] = {}

        def outline(node: Expression, operands: list[Expression]) -> Expression:
            if node.value in range(2, 9):  # an exponent; other numbers would each need a compiler
                return node
            if node.variables & set(unknowns) and is_compilable(node):
                return call(node.operation, *operands)
            return parts.setdefault(node, variable(f"part{len(parts)}"))

        arithmetic = fold(root, outline)
        used = [x for x in nodes(arithmetic) if x in parts.values()]
        part_of, names = {name: x for x, name in parts.items()}, [str(x.leaf) for x in used]
        self._parts = [
            (x, Evaluator(x, points if x.variables - {"t"} else None))
            for x in map(part_of.__getitem__, used)
        ]
        self._loop = fused(
            lambda weights, *given: [
                weights * substitute(arithmetic, dict(zip(names, given, strict=True)))
            ]
        )

    def write(self, out: Floats, weights: Floats | float, **variables: Vector | float) -> Floats:
        """out = weights * formula."""
        values: list[Any] = []
        for part, evaluate in self._parts:
            if part.leaf in variables:
                values.append(variables[str(part.leaf)])
                continue
            given = {name: x for name, x in variables.items() if name in part.variables}
            found = evaluate(
                **{n: x.vector[x.places] if isinstance(x, Picked) else x for n, x in given.items()}
            )
            values.append(found if found.ndim else float(found))
        self._loop(into(out), weights, *values)
        return out
