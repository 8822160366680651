"""Operators with complex factors. PETSc and the kernels are real, so each is a pair."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rimwave.algebra.blocks import Block
from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator


@dataclass(frozen=True)
class ComplexOperator:
    real: Operator
    imaginary: Operator

    @classmethod
    def of(cls, *terms: tuple[complex, Operator]) -> "ComplexOperator":
        """The sum of factor * operator."""
        zero = Operator(terms[0][1].layout)
        return cls(
            sum((float(c.real) * x for c, x in terms), zero),
            sum((float(c.imag) * x for c, x in terms), zero),
        )

    @classmethod
    def of_blocks(cls, layout: Layout, terms: Mapping[Block, complex]) -> "ComplexOperator":
        return cls(
            Operator(layout, {block: float(c.real) for block, c in terms.items()}),
            Operator(layout, {block: float(c.imag) for block, c in terms.items()}),
        )

    @property
    def terms(self) -> dict[Block, complex]:
        real, imaginary = self.real.terms, self.imaginary.terms
        return {x: complex(real.get(x, 0), imaginary.get(x, 0)) for x in real | imaginary}

    @property
    def is_real(self) -> bool:
        return not self.imaginary.terms

    def __matmul__(self, vector: Any) -> Any:
        if np.iscomplexobj(vector):
            return self @ vector.real.copy() + 1j * (self @ vector.imag.copy())
        product = self.real @ vector
        return product if self.is_real else product + 1j * (self.imaginary @ vector)

    def transposed(self) -> "ComplexOperator":
        """Not conjugated."""
        return ComplexOperator(self.real.transposed(), self.imaginary.transposed())
