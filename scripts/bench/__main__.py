"""Runs the benchmark. With no section named, it also rewrites the table and plot in docs/."""

import argparse
import compileall
import sys
from pathlib import Path

from bench import implicit, kernels, sections, shoebox
from bench.runs import Row
from hardware import measured_on
from rimwave.pictures.style import panels, paper_style

DOCS = Path(__file__).parents[2] / "docs"


def is_met(row: Row) -> bool:
    if not row.target:
        return True
    bound = float(row.target[1:])
    return row.value <= bound if row.target[0] == "≤" else row.value >= bound


def line(row: Row) -> str:
    target = row.target + ("" if is_met(row) else " **missed**")
    return f"| {row.what} | {row.value:.3g} | {target} | {row.remark} |"


def draw_work_and_precision() -> None:
    with paper_style():
        figure, (axes,) = panels(1, 1, height=3.6, width=6.4)
        for name, runs in sections.curves().items():
            points = [run["seconds"] for run in runs], [run["error"] for run in runs]
            axes.loglog(*points, "s--" if "TS" in name else "o-", label=name)
        error = sections.example1()["error"]
        same_scheme = {
            "rimwave": (sections.example1(), "*"),
            "tuned NGSolve": (sections.ngsolve_script(), "^"),
            "plain DOLFINx": (sections.plain_script(), "v"),
        }
        for name, (result, marker) in same_scheme.items():
            if result:
                seconds, label = sections.STEPS * result["step"], f"{name}, paper's size"
                axes.plot(seconds, error, f"k{marker}", markersize=7, label=label)
        axes.set(xlabel="seconds of stepping on 2 cores", ylabel="error $E(0.8)$")
        figure.legend(loc="outside right center")
        figure.savefig(DOCS / "pictures/work-precision.png", dpi=150)


def main() -> None:
    modules = sections, implicit, shoebox, kernels
    by_name = {section.__name__: section for module in modules for section in module.SECTIONS}
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=", ".join(by_name))
    names = parser.parse_args().names
    if unknown := set(names) - set(by_name):
        parser.error(f"there is no section {unknown.pop()}. Choose from: {', '.join(by_name)}")
    compileall.compile_dir(DOCS.parent / "solver", quiet=1)  # as an installation does
    rows = []
    for name in names or by_name:
        for row in by_name[name]():
            rows.append(row)
            print(line(row), flush=True)
    if not names:
        draw_work_and_precision()
        table = ["| Figure | Measured | Target | |", "|---|---|---|---|", *map(line, rows)]
        page, marker = DOCS / "performance.md", "<!-- written by scripts/benchmark -->"
        before, _, after = page.read_text().split(marker)
        page.write_text(
            marker.join([before, "\n".join(["", measured_on(), "", *table, ""]), after])
        )
    sys.exit(not all(map(is_met, rows)))


main()
