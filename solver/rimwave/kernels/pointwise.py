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
from rimwave.kernels.build import BuildError, doubles, ffi, function
from rimwave.support.arrays import Floats, Indices

_IN_C = {sign: f"{{0}} {sign} {{1}}" for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=")} | {
    "negate": "-{0}",
    "abs": "__builtin_fabs({0})",
    "sqrt": "__builtin_sqrt({0})",
    "min": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",  # a NaN stays one, as in NumPy
    "max": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "where": "{0} != 0 ? {1} : {2}",
}


class Sum(NamedTuple):
    """A result that is summed over this rank's entries."""

    term: Any


class Picked(NamedTuple):
    """vector[places], read or written with no copy. Places that are written must differ."""

    vector: Floats
    places: Indices


type Vector = Floats | Picked

# How a loop declares, and reads or writes, each kind of argument. A result may be an input too.
_KINDS = {
    Sum: ("double *{0}", "{0}_sum"),
    Picked: ("double *{0}, int64_t *{0}_at", "{0}[{0}_at[i]]"),
    np.ndarray: ("double *{0}", "{0}[i]"),
    float: ("double {0}", "{0}"),
}


def picked(vector: Floats, places: Indices | slice) -> Vector:
    return vector[places] if isinstance(places, slice) else Picked(vector, places)


def is_compilable(node: Expression) -> bool:
    """Whether a loop can take the last operation of an expression."""
    if node.operation == "^":
        return node.operands[1].value in range(2, 9)
    return node.operation in _IN_C


class _Loop:
    def __init__(self, results: Sequence[Any], arguments: dict[str, type]) -> None:
        self._arguments, self._is_sum = arguments, [isinstance(x, Sum) for x in results]
        self._roots = [ZERO + (x.term if isinstance(x, Sum) else x) for x in results]
        self._program = Program(nodes(*self._roots), keep=set(self._roots))
        self._compiled: dict[tuple[type, ...], Any] = {}

    def __call__(self, new: Callable[[], Vector], arguments: Sequence[Any]) -> list[Any]:
        results: list[Any] = [Sum(ffi.new("double*")) if x else new() for x in self._is_sum]
        if (kinds := tuple(map(type, results))) not in self._compiled:
            self._compiled[kinds] = self._compile(kinds)
        if (loop := self._compiled[kinds]) is None:
            return self._in_numpy(results, arguments)
        passed, lengths = [], set()
        for x in (*results, *arguments):
            if (kind := type(x)) is np.ndarray:
                lengths.add(len(x))
                passed.append(doubles(np.ascontiguousarray(x, float)))
            elif kind is Picked:
                lengths.add(len(x.places))
                passed.append(doubles(np.ascontiguousarray(x.vector, float)))
                passed.append(
                    ffi.from_buffer("int64_t[]", np.ascontiguousarray(x.places, np.int64))
                )
            elif x is not None:
                passed.append(x.term if kind is Sum else x)
        if len(lengths) > 1:
            raise ValueError("the vectors differ in length")
        loop(lengths.pop(), *passed)
        return [x.term[0] if type(x) is Sum else x for x in results]

    def _in_numpy(self, results: list[Any], arguments: Sequence[Any]) -> list[Any]:
        given = [x.vector[x.places] if isinstance(x, Picked) else x for x in arguments]
        given = [x for x in given if x is not None]
        values = self._program.run({}, dict(zip(self._arguments, given, strict=True)))
        size = next(len(x) for x in given if np.ndim(x))
        found = [np.broadcast_to(values[root], size).copy() for root in self._roots]
        for index, (result, value) in enumerate(zip(results, found, strict=True)):
            if isinstance(result, Sum):
                results[index] = float(value.sum())
            elif isinstance(result, Picked):
                result.vector[result.places] = value
            else:
                result[:] = value
        return results

    def _compile(self, result_kinds: tuple[type, ...]) -> Any:
        kinds = {f"out{k}": kind for k, kind in enumerate(result_kinds)} | self._arguments
        declared = ", ".join(["int64_t size", *(_KINDS[x][0].format(n) for n, x in kinds.items())])
        entry = {name: _KINDS[kind][1].format(name) for name, kind in kinds.items()}
        label: dict[Expression, str] = {}
        body = []
        for node in nodes(*self._roots):
            operands = [label[x] for x in node.operands]
            if node.operation == "^":
                value = " * ".join(operands[:1] * int(node.operands[1].value or 0))
            elif operands:
                value = _IN_C[node.operation].format(*operands)
            else:
                value = entry.get(str(node.leaf), repr(node.leaf))
            label[node] = f"t{len(label)}"
            body.append(f"const double {label[node]} = {value};")
        for k, root in enumerate(self._roots):
            body.append(f"{entry[f'out{k}']} {'+=' if self._is_sum[k] else '='} {label[root]};")
        sums = {name: entry[name] for name, kind in kinds.items() if kind is Sum}
        lines = [
            "#include <stdint.h>",
            f"void loop({declared}) {{",
            *(f"double {total} = 0;" for total in sums.values()),
            "#pragma omp simd" + f" reduction(+: {', '.join(sums.values())})" * bool(sums),
            "for (int64_t i = 0; i < size; i++) {",
            *body,
            "}",
            *(f"*{name} = {total};" for name, total in sums.items()),
            "}",
        ]
        try:
            return function("\n".join(lines), "loop", f"void(*)({declared})")
        except BuildError:
            return None


def fused(formulas: Callable[..., Sequence[Any]]) -> Callable[..., list[Any]]:
    """The function that results takes the maker of its vectors, and then the same arguments."""
    loops: dict[tuple[type, ...], _Loop] = {}

    def trace(arguments: Sequence[Any]) -> _Loop:
        names = {f"in{k}": x for k, x in enumerate(arguments)}
        results = formulas(*(ZERO if x is None else variable(name) for name, x in names.items()))
        given = {name: type(x) for name, x in names.items() if x is not None}
        return _Loop(results, {name: x if x in _KINDS else float for name, x in given.items()})

    def call(new: Callable[[], Vector], *arguments: Any) -> list[Any]:
        if (kinds := tuple(map(type, arguments))) not in loops:
            loops[kinds] = trace(arguments)
        return loops[kinds](new, arguments)

    return call


def into(*vectors: Vector) -> Callable[[], Vector]:
    """A maker of vectors that hands out these."""
    return iter(vectors).__next__


def parts_of(places: Indices | slice, *arguments: Any) -> list[Any]:
    """Arguments, with the vectors among them cut down to some places."""
    return [x[places] if isinstance(x, np.ndarray) else x for x in arguments]
