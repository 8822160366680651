"""A convergence table for a paper. It needs the package booktabs."""

from typing import Any

_HEADINGS = {
    "error": "$E$",
    "bulk_l2": r"$\|e\|_{L^2(\Omega)}$",
    "bulk_h1": r"$\|e\|_{H^1(\Omega)}$",
    "bulk_v": r"$\|e_t\|_{L^2(\Omega)}$",
    "wall_l2": r"$\|e\|_{L^2(\Gamma)}$",
    "wall_h1": r"$\|e\|_{H^1(\Gamma)}$",
    "wall_v": r"$\|e_t\|_{L^2(\Gamma)}$",
}
_MOST_ACROSS = 3  # norms; more would not fit a page


def order_column(norm: str) -> str:
    return "order" if norm == "error" else f"{norm}_order"


def convergence_table(rows: list[dict[str, Any]], in_time: bool) -> str:
    """From the rows of convergence.csv: the bulk's norms, the walls' below them, and then E."""
    norms = sorted((x for x in _HEADINGS if x in rows[0]), key=lambda x: x == "error")
    varied, symbol = ("step", r"$\tau$") if in_time else ("size", "$h$")
    lines = [r"\begin{tabular}{l" + "rr" * min(len(norms), _MOST_ACROSS) + "}"]
    for first in range(0, len(norms), _MOST_ACROSS):
        some = norms[first : first + _MOST_ACROSS]
        lines += [r"\midrule" if first else r"\toprule"]
        lines += [_line([symbol, *(f"{_HEADINGS[x]} & order" for x in some)]), r"\midrule"]
        for row in rows:
            cells = (f"{_number(row[x])} & {_order(row[order_column(x)])}" for x in some)
            lines.append(_line([_number(row[varied]), *cells]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _number(value: float | None) -> str:
    if value is None:
        return "--"
    digits, exponent = f"{value:.2e}".split("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$"


def _order(value: float | None) -> str:
    return "--" if value is None else f"${value:.2f}$"
