"""Whether a search has converged. That is judged by the gradient, and not by why it ended."""

from rimwave.commands.optimize.design import Design
from rimwave.commands.optimize.journal import Evaluation

AIM = 1e-6  # the projected slope, over the first
_ENOUGH = 1e-3  # the same, where the objective's last digits stop the search before
_FLAT = 1e-5  # the slope over the objective, as for a search that starts at the minimum


def verdict(
    design: Design, accepted: list[Evaluation], tried: list[Evaluation], iterations: int
) -> tuple[bool, str]:
    first, last, count = accepted[0], accepted[-1], len(accepted) - 1
    before, slope = map(design.projected_slope, (first, last))
    done = f"{count} iteration{'s' * (count != 1)}"
    if count >= iterations and slope > AIM * before:
        return False, f"Not converged after {done}. Go on with --resume and more --iterations."
    if slope > max(_ENOUGH * before, _FLAT * abs(last.objective or 0)):
        cause = "It may have a kink there, or jump where rimwave chooses other steps."
        for failed in (x for x in tried[-8:] if x.objective is None):
            cause = f"At {design.text(failed.values)} the run fails: {failed.warnings[0]}"
        return False, f"Not converged: after {done}, no step lowers the objective. {cause}"
    bounds = [f"{x} is at its {side} bound" for x, side in design.at_bounds(last).items()]
    where = f": {', and '.join(bounds)}" if bounds else " inside the bounds"
    message = f"Converged after {done}, to a local minimum{where}."
    idle = [x for x, y in zip(design.names, last.gradient, strict=True) if not y and last.objective]
    return True, message + f" The objective does not change with {', '.join(idle)}." * bool(idle)
