"""The paper's figures."""

from typing import Any

from paper import authors
from paper.runs import NAMES, Curves, Experiment, Laboratory, Run
from rimwave.pictures.style import COLOURS, panels

STYLES = {
    "printed": {"marker": "o", "color": COLOURS[0], "label": "as printed"},
    "variant": {"marker": "s", "color": COLOURS[1], "label": "variant that the authors ran"},
}
# With no line, as it would hide the one of vanilla IMEX.
_CROSSES = {"marker": "+", "markersize": 9, "color": COLOURS[2], "linestyle": ""}


def _draw(axes: Any, runs: list[Run], **style: Any) -> None:
    axes.loglog([run.step for run in runs], [run.error for run in runs], **style)
    axes.set(xlabel=r"step $\tau$", ylabel="$E(0.8)$")


def _slope(axes: Any, runs: list[Run], order: int, offset: float) -> None:
    last, steps = runs[-1], [runs[0].step, runs[-1].step]
    errors = [offset * last.error * (step / last.step) ** order for step in steps]
    axes.plot(steps, errors, color="0.5", linestyle=[":", "--"][order - 1], label=f"order {order}")


def _legend(figure: Any, axes: list[Any]) -> None:
    entries = {line.get_label(): line for panel in axes for line in panel.get_lines()}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries))


def undamped(laboratory: Laboratory) -> Any:
    figure, axes = panels(1, 2, height=2.9)
    for panel, mesh in zip(axes, ("coarse", "fine"), strict=True):
        runs = laboratory.curve(Experiment(mesh, "none", "vanilla-imex"))
        _draw(panel, runs, **STYLES["printed"] | {"label": "IMEX (vanilla and revised coincide)"})
        _slope(panel, runs, 2, 0.4)
        panel.set_title(rf"$\gamma = 0$, {runs[0].dofs:,} unknowns")
    _legend(figure, axes)
    return figure


def vanilla_against_revised(laboratory: Laboratory) -> Any:
    figure, axes = panels(1, 3, height=3.0)
    for panel, eta in zip(axes, ("-2", "1", "2"), strict=True):
        vanilla, variant, revised = (
            laboratory.curve(Experiment("fine", eta, scheme, form))
            for scheme, form in [
                ("vanilla-imex", "printed"),
                ("vanilla-imex", "variant"),
                ("revised-imex", "printed"),
            ]
        )
        _draw(panel, vanilla, **STYLES["printed"] | {"label": "vanilla, as printed"})
        _draw(panel, variant, **STYLES["variant"] | {"label": "vanilla, variant"})
        _draw(panel, revised, **_CROSSES, label="revised")
        _slope(panel, variant[1:], 1, 1.8)
        _slope(panel, revised, 2, 0.4)
        panel.set_title(rf"$\gamma = (1 + t)^{{{eta}}}$")
    _legend(figure, axes)
    return figure


def errors_of(curves: Curves, limit: float) -> Any:
    figure, axes = panels(2, 2, height=5.6)
    for panel, (scheme, name) in zip(axes, NAMES.items(), strict=True):
        for experiment, runs in curves.items():
            if experiment.scheme == scheme:
                _draw(panel, sorted(runs, key=lambda run: run.steps), **STYLES[experiment.form])
        theirs = authors.ERRORS[scheme]
        panel.plot(
            list(theirs), list(theirs.values()), "kx", markersize=7, label="the authors' numbers"
        )
        if scheme == "rk4":
            panel.axvline(limit, color="0.5", linestyle="--", label="stability limit")
        panel.set(title=name, xlim=(4e-5, 0.06), ylim=(1e-6, 0.2))
    _legend(figure, axes)
    return figure


def run_times_of(curves: Curves) -> Any:
    figure, (axes,) = panels(1, 1, height=3.5, width=6.4)
    for experiment, runs in curves.items():
        runs, printed = sorted(runs, key=lambda run: run.steps), experiment.form == "printed"
        axes.loglog(
            [run.seconds for run in runs],
            [run.error for run in runs],
            "o-" if printed else "s--",
            color=COLOURS[list(NAMES).index(experiment.scheme)],
            label=NAMES[experiment.scheme] + ("" if printed else ", variant"),
        )
    axes.axhline(authors.TARGET, color="0.5", linestyle=":", label=r"$4.6\times10^{-5}$")
    axes.set(xlabel="seconds of assembly and stepping", ylabel="$E(0.8)$")
    figure.legend(loc="outside right center")
    return figure
