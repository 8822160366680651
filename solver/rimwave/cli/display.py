"""What the commands print."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rimwave.cli.job import is_first_process, on_a_terminal, say

if TYPE_CHECKING:
    from rimwave.commands.dry_run import Estimate
    from rimwave.commands.expectations import Level
    from rimwave.commands.mesh import Survey
    from rimwave.simulation import Observer, Simulation


class _LogLines:
    """A line at each tenth of the run, and at least one a minute."""

    def __init__(self) -> None:
        self._tenths = -1
        self._started = self._printed = time.monotonic()

    def __call__(self, simulation: "Simulation") -> None:
        now, done = time.monotonic(), _share_done(simulation)
        if self._tenths < 0:
            say(_headline(simulation))
        tenths = int(10 * done + 1e-9)
        if tenths > self._tenths >= 0 or now > self._printed + 60:
            say(
                f"{done:4.0%}  t = {simulation.t:<10.6g} step {simulation.steps:<8} "
                f"{now - self._started:.1f} s"
            )
            self._printed = now
        self._tenths = max(tenths, self._tenths)


def _share_done(simulation: "Simulation") -> float:
    from rimwave.simulation import engine_of

    by_time = (simulation.t - simulation.case.time.first) / simulation.case.time.duration
    return min(max(by_time, engine_of(simulation).stepper.rung_out), 1.0)


def _headline(simulation: "Simulation") -> str:
    case, ranks = simulation.case, simulation.comm.size
    stepping = f"step {simulation.step_size:g}"
    stepping = f"tolerance {case.time.tolerance:g}" if case.time.tolerance else stepping
    return (
        f"{case.name}: {simulation.dofs:,} unknowns on {ranks} rank{'s' * (ranks > 1)}, "
        f"{case.time.scheme}, {stepping}"
    )


@contextmanager
def progress() -> Iterator["Observer"]:
    if not (on_a_terminal() and is_first_process()):
        yield _LogLines()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True, force_terminal=True), transient=True) as bar:
        task = bar.add_task("setting up", total=None)

        def show(simulation: "Simulation") -> None:
            if bar.tasks[0].total is None:
                bar.console.out(_headline(simulation), highlight=False)
            done, t = _share_done(simulation), simulation.t
            bar.update(task, description=f"t = {t:<9.4g}", total=1, completed=done)

        yield show


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def show_estimate(name: str, estimate: "Estimate", loading: float) -> None:
    ranks, seconds = estimate.ranks, estimate.seconds + loading
    say(f"{name} on {ranks} rank{'s' * (ranks > 1)}, until about t = {estimate.end:.3g}")
    show_choices(estimate.chosen)
    say(f"  unknowns  {estimate.dofs:,}")
    say(f"  steps     {estimate.steps:,}")
    most = f", and {estimate.memory_of_a_rank / 1e9:.3g} GB on the largest rank" * (ranks > 1)
    say(f"  memory    {estimate.memory / 1e9:.3g} GB{most}")
    clock = f" ({int(seconds // 3600)}:{int(seconds // 60 % 60):02}:{int(seconds % 60):02})"
    say(f"  time      {seconds:.1f} s{clock * (seconds >= 60)}")


def show_choices(choices: dict[str, Any]) -> None:
    if choices:
        say("  chosen  " + ", ".join(f"{key} = {json.dumps(x)}" for key, x in choices.items()))


def show_summary(summary: dict[str, Any]) -> None:
    seconds = summary["seconds"]
    say(
        f"{summary['status']} at t = {summary['time']:g} after {summary['steps']} steps "
        f"({seconds['setup']:.1f} s set-up, {seconds['stepping']:.1f} s stepping)"
    )
    show_choices(summary["chosen"])
    if summary["error"] is not None:
        say(f"  error   {summary['error']:.4e}")
        for place in ("bulk", "wall"):
            norms = {name[5:]: x for name, x in summary["errors"].items() if name.startswith(place)}
            if norms:
                say(f"    {place}: " + ", ".join(f"{name} {x:.3e}" for name, x in norms.items()))
    say(f"  energy  {summary['energy']:.8g}")
    if decay := summary["decay"]:
        say(f"  decay   {_decay_text(decay)}")
    for wall in (x for x in summary["walls"] if "fit_error" in x):
        count, error = len(wall["branches"]), wall["fit_error"]
        say(f"  wall {wall['on'] or '(the rest)'}: {count} branches, fitted within {error:.2g}")
    for fit in summary.get("attenuation", []):
        count, error = len(fit["relaxation"]), fit["fit_error"]
        say(f"  attenuation in {fit['on'] or 'the bulk'}: {count} relaxations, within {error:.1%}")
    for name, values in summary["probes"].items():
        say(f"  {name}: " + ", ".join(f"{field} = {value:.6g}" for field, value in values.items()))


def _decay_text(decay: dict[str, Any]) -> str:
    law, note = decay["law"], decay["note"]
    if law is None:
        expected = f" Theory expects the law '{decay['theory']}'." * bool(decay["theory"])
        return f"no law can be told: {note}.{expected}"
    if law == "none":
        return "none: the energy tends to a positive limit"
    shapes = {"exponential": "exp(-a t)", "stretched": f"exp(-a t^{decay['exponent']})"}
    rate = f"a = {decay['rate']:.4g} ± {decay['uncertainty']:.2g}"
    window = "from t = {:.4g} to {:.4g}".format(*decay["window"])
    return f"like {shapes.get(law, 't^-a')} with {rate}, {window}" + f"; {note}" * bool(note)


def show_table(rows: list[dict[str, Any]], digits: int) -> None:
    for cells in [*map(list, rows[:1]), *(row.values() for row in rows)]:
        texts = [f"{x:.{digits}g}" if isinstance(x, float) else str(x or "-") for x in cells]
        say(" ".join(text.rjust(digits + 7) for text in texts))


def show_level(level: "Level") -> None:
    say(
        f"{level.step:<12.6g}{level.size:<12.6g}{level.dofs:>10}{_number(level.error, '.4e'):>13}"
        f"{_number(level.order, '.2f'):>8}{level.seconds:>10.1f}"
    )


def show_norms(level: "Level") -> None:
    for name in (x for x in level.by_norm if not x.endswith("_order")):
        error, order = level.by_norm[name], level.by_norm[f"{name}_order"]
        say(f"  {name:<32}{_number(error, '.4e'):>13}{_number(order, '.2f'):>8}")


LEVEL_HEADER = f"{'step':<12}{'size':<12}{'dofs':>10}{'error':>13}{'order':>8}{'seconds':>10}"


def show_sweep_row(keys: list[str], row: dict[str, Any], kept: bool) -> None:
    values = " ".join(f"{key}={row[key]}" for key in keys)
    found = [f"{name} {row[name]:.6g}" for name in ("error", "energy") if row[name] is not None]
    outcome = row["message"] or ", ".join(found)
    say(f"{values}: {row['status']}{' earlier, skipped' * kept}; {outcome}")


def show_survey(survey: "Survey") -> None:
    quality = survey.quality
    inside, outside = ("volume", "area", "length", "points")[3 - len(survey.extent) :][:2]
    extent = " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in survey.extent)
    say(
        f"cells     {survey.cells} ({survey.cell}, order {survey.order})\n"
        f"nodes     {survey.nodes}\n"
        f"extent    {extent}\n"
        f"{inside:<10}{survey.volume:.10g}\n"
        f"boundary  {outside} {survey.boundary:.10g}\n"
        f"edges     {quality.shortest_edge:.4g} to {quality.longest_edge:.4g}, "
        f"mean {quality.mean_edge:.4g}\n"
        f"quality   worst aspect ratio {quality.worst_aspect:.3g}, "
        f"worst Jacobian ratio {quality.worst_jacobian:.3g} (1 is best for both)"
    )
    say("groups" if survey.groups else "groups    none; conditions hold on the whole boundary")
    for group in survey.groups:
        say(
            f"  {group.number:>4}  {group.name or '(unnamed)':<20} {group.kind:<16}"
            f"{group.elements:>9} elements, measure {group.measure:.6g}"
        )


def show_frequencies(by_material: dict[str, tuple[float, float]]) -> None:
    for key, (frequency, speed) in by_material.items():
        in_air = f", or {343 * frequency:.3g} Hz in air" * (abs(speed - 1) < 0.05)
        say(
            f"highest frequency in {key}: {frequency:.3g} at its wave speed of about {speed:.2g}"
            f"{in_air} (for a wave that lasts ten periods)"
        )
