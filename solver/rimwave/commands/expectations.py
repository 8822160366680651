"""The result of a convergence study, and the checks that CI makes on it."""

import csv
import math
from collections.abc import Container
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from rimwave.commands.shown import Shown
from rimwave.output.latex import order_column
from rimwave.output.tables import rows_of
from rimwave.support.errors import ComputationError, InputError, suggest
from rimwave.support.sheets import decode
from rimwave.system.norms import NORMS


@dataclass(frozen=True)
class Level:
    step: float
    size: float
    dofs: int
    error: float | None  # E, or the distance to the level before
    order: float | None
    seconds: float
    by_norm: dict[str, float | None] = field(default_factory=dict)  # the further columns

    def __getattr__(self, name: str) -> float | None:
        try:
            return cast("dict[str, float | None]", vars(self)["by_norm"])[name]
        except KeyError:
            raise AttributeError(name) from None

    @property
    def row(self) -> dict[str, Any]:
        """As in convergence.csv."""
        return {name: x for name, x in vars(self).items() if name != "by_norm"} | self.by_norm


@dataclass(frozen=True)
class Convergence(Shown):
    levels: list[Level]
    folder: Path | None = None

    @property
    def order(self) -> float | None:
        """Between the two finest levels."""
        return self.levels[-1].order

    def expect_order(self, order: float, slack: float = 0.2, norm: str = "error") -> None:
        check_norm(norm, self.levels[-1].row)
        found = self.levels[-1].row[order_column(norm)]
        if found is None or not found >= order - slack:
            seen = "undefined" if found is None else f"{found:.2f}"
            raise ComputationError(
                f"the observed order is {seen}, short of the expected {order:g} (less {slack:g}). "
                "If the errors level off, the other of mesh.size and time.step is too coarse."
            )

    def expect_errors(
        self, table: str | Path, tolerance: float = 0.05, norm: str = "error"
    ) -> None:
        """Compare with a stored convergence.csv. An error may not differ by over this fraction."""
        StoredErrors(table, norm).expect(self.levels, tolerance)


def check_norm(norm: str, measured: Container[str] = ("error", *NORMS)) -> None:
    if norm not in (known := [x for x in ("error", *NORMS) if x in measured]):
        raise InputError(f"--norm {norm} is not among this case's norms. {suggest(norm, known)}")


class StoredErrors:
    """The convergence.csv of an earlier study, which may have passed through an editor."""

    def __init__(self, table: str | Path, norm: str) -> None:
        check_norm(norm)
        self._norm = norm
        try:
            self._rows = [
                (float(row["step"]), float(row["size"]), float(row[norm] or "nan"))
                for row in rows_of(decode(Path(table).read_bytes())[0])
            ]
        except OSError as error:
            raise _not_a_table(table, str(error.strerror)) from None
        except (ValueError, KeyError, csv.Error):
            self._rows = []
        if not self._rows:
            raise _not_a_table(
                table, f"it needs columns step, size and {norm}, with commas between"
            )

    def expect(self, levels: list[Level], tolerance: float) -> None:
        for level in levels:
            check_norm(self._norm, level.row)
            if (error := level.row[self._norm]) is None:
                continue
            where = f"step {level.step:g} and size {level.size:g}"
            stored = self._error_at(level)
            if math.isnan(stored):
                raise InputError(f"the stored table has no error for {where}. Store this study's.")
            if not abs(error - stored) <= tolerance * stored:
                raise ComputationError(
                    f"at {where} the error is {error:.4e}, but {stored:.4e} is stored. "
                    "If the change is intended, store the new convergence.csv."
                )

    def _error_at(self, level: Level) -> float:
        for step, size, error in self._rows:
            if math.hypot(step / level.step - 1, size / level.size - 1) < 1e-4:
                return error
        return math.nan


def _not_a_table(table: str | Path, cause: str) -> InputError:
    return InputError(
        f"cannot compare with {table}: {cause}. Give the convergence.csv of an earlier study."
    )
