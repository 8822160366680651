"""The paper's table of run times, and our errors beside the authors'."""

from hardware import measured_on
from paper import authors
from paper.runs import STEPS, Curves, Experiment, Laboratory

_COMPARED = {
    Experiment("fine", "-1", "revised-imex"): STEPS,
    Experiment("fine", "-1", "vanilla-imex", "variant"): STEPS,
    Experiment("coarse", "-1", "crank-nicolson", "variant"): [200, 400, 1600, 6400],
    Experiment("coarse", "-1", "rk4", "variant"): [1600],
}


def _markdown(heading: str, columns: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in [columns, ["---"] * len(columns), *rows]]
    return "\n".join([heading, "", *lines, ""])


def run_times(curves: Curves) -> str:
    rows = []
    for experiment, (*_, run) in curves.items():
        ran_by_them = experiment.form == "variant" or experiment.scheme == "revised-imex"
        theirs = f"{authors.SECONDS_TO_TARGET[experiment.scheme]:,.0f}" if ran_by_them else ""
        ours = [f"{run.steps:,}", f"{run.error:.2e}", f"{run.seconds:,.0f}"]
        rows.append([experiment.label, *ours, theirs])
    ranks = " or ".join(sorted({str(runs[-1].ranks) for runs in curves.values()}))
    heading = (
        f"Assembly and stepping to E(0.8) ≤ 4.6e-5, with {run.dofs:,} unknowns on {ranks} rank(s)."
        f"\n{measured_on()}"
    )
    columns = ["Scheme", "Steps", "E", "Seconds", "The paper's seconds, on another machine"]
    return _markdown(heading, columns, rows)


def against_the_authors(laboratory: Laboratory) -> str:
    rows = []
    for experiment, steps in _COMPARED.items():
        for run in laboratory.curve(experiment, steps):
            theirs = authors.ERRORS[experiment.scheme][round(run.step, 9)]
            numbers = [f"{run.error:.3e}", f"{theirs:.3e}", f"{run.error / theirs - 1:+.1%}"]
            rows.append([experiment.label, f"{run.dofs:,}", f"{run.step:g}", *numbers])
    columns = ["Scheme", "Unknowns", "τ", "rimwave", "The authors", "Difference"]
    return _markdown("E(0.8) for γ = 1/(1 + t).", columns, rows)
