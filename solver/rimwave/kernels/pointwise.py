"""Arithmetic on vectors in a single pass.

A function under `@fused` is written as for NumPy. It is traced once for each mix of vectors,
numbers and None, which stands for 0, and becomes one loop in C. Without a compiler, NumPy does the
same.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rimwave.formula.evaluation import Program
from rimwave.formula.expression import ZERO, Expression, nodes, variable
from rimwave.kernels.build import BuildError, ffi, function
from rimwave.support.arrays import Floats

_IN_C = {sign: f"{{0}} {sign} {{1}}" for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=")} | {
    "negate": "-{0}",
    "abs": "__builtin_fabs({0})",
    "sqrt": "__builtin_sqrt({0})",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "where": "{0} != 0 ? {1} : {2}",
}


class Sum(NamedTuple):
    """A result that is summed over this rank's entries."""

    term: Any


class Loop:
    """Of some results, in terms of named vectors and numbers."""

    def __init__(self, results: Sequence[Any], vectors: list[str], numbers: list[str]) -> None:
        self._names = vectors + numbers
        self._vectors, self._is_sum = len(vectors), [isinstance(x, Sum) for x in results]
        self._roots = [ZERO + (x.term if isinstance(x, Sum) else x) for x in results]
        kinds = (
            ["int64_t"] + ["double*"] * (len(results) + len(vectors)) + ["double"] * len(numbers)
        )
        try:
            self._compiled = function(self._source(), "loop", f"void(*)({', '.join(kinds)})")
        except BuildError:
            self._compiled = None
            self._program = Program(nodes(*self._roots), keep=set(self._roots))

    def __call__(self, new: Callable[[], Floats], *arguments: Any) -> list[Any]:
        """`new` gives the memory for each result that is a vector."""
        results: list[Any] = [ffi.new("double*") if x else new() for x in self._is_sum]
        if self._compiled is None:
            return self._in_numpy(results, arguments)
        pointers = [
            x if total else _pointer(x) for x, total in zip(results, self._is_sum, strict=True)
        ]
        vectors = [_pointer(np.ascontiguousarray(x, float)) for x in arguments[: self._vectors]]
        if (
            len({len(x) for x in vectors} | {len(x) for x in results if isinstance(x, np.ndarray)})
            > 1
        ):
            raise ValueError("the vectors differ in length")
        self._compiled(len(vectors[0]), *pointers, *vectors, *arguments[self._vectors :])
        return [x[0] if total else x for x, total in zip(results, self._is_sum, strict=True)]

    def _in_numpy(self, results: list[Any], arguments: Sequence[Any]) -> list[Any]:
        values = self._program.run({}, dict(zip(self._names, arguments, strict=True)))
        for index, root in enumerate(self._roots):
            if self._is_sum[index]:
                results[index] = float(np.broadcast_to(values[root], len(arguments[0])).sum())
            else:
                results[index][:] = values[root]
        return results

    def _source(self) -> str:
        given = {name: f"in{k}" + "[i]" * (k < self._vectors) for k, name in enumerate(self._names)}
        label: dict[Expression, str] = {}
        body = []
        for node in nodes(*self._roots):
            operands = [label[x] for x in node.operands]
            if node.operation == "^":
                value = " * ".join(operands[:1] * int(node.operands[1].value or 0))
            elif operands:
                value = _IN_C[node.operation].format(*operands)
            else:
                value = given.get(str(node.leaf), repr(node.leaf))
            label[node] = f"t{len(label)}"
            body.append(f"const double {label[node]} = {value};")
        sums = [f"sum{k}" for k, total in enumerate(self._is_sum) if total]
        for k, root in enumerate(self._roots):
            body.append(
                f"sum{k} += {label[root]};" if self._is_sum[k] else f"out{k}[i] = {label[root]};"
            )
        arguments = ["long size"] + [f"double *restrict out{k}" for k in range(len(self._roots))]
        arguments += [
            f"const double *restrict in{k}" if k < self._vectors else f"double in{k}"
            for k in range(len(self._names))
        ]
        return "\n".join(
            [
                f"void loop({', '.join(arguments)}) {{",
                *(f"double {name} = 0;" for name in sums),
                "#pragma omp simd" + f" reduction(+: {', '.join(sums)})" * bool(sums),
                "for (long i = 0; i < size; i++) {",
                *body,
                "}",
                *(f"*out{name[3:]} = {name};" for name in sums),
                "}",
            ]
        )


def _pointer(vector: Floats) -> Any:
    return ffi.from_buffer("double[]", vector)


def fused(formulas: Callable[..., Sequence[Any]]) -> Callable[..., list[Any]]:
    """The function that results takes the maker of new vectors, and then the same arguments."""
    loops: dict[tuple[type, ...], tuple[Loop, list[int]]] = {}

    def trace(arguments: Sequence[Any]) -> tuple[Loop, list[int]]:
        vectors = [k for k, x in enumerate(arguments) if isinstance(x, np.ndarray)]
        numbers = [k for k, x in enumerate(arguments) if x is not None and k not in vectors]
        results = formulas(
            *(ZERO if x is None else variable(f"a{k}") for k, x in enumerate(arguments))
        )
        names = ([f"a{k}" for k in places] for places in (vectors, numbers))
        return Loop(results, *names), vectors + numbers

    def call(new: Callable[[], Floats], *arguments: Any) -> list[Any]:
        kinds = tuple(map(type, arguments))
        if kinds not in loops:
            loops[kinds] = trace(arguments)
        loop, order = loops[kinds]
        return loop(new, *[arguments[k] for k in order])

    return call
