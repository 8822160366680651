"""The traces that an objective compares its probes with."""

from collections.abc import Callable

import numpy as np

from rimwave.case.model import Case, path_to
from rimwave.output.tables import one_line
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, suggest
from rimwave.support.headings import TIME, Heading
from rimwave.support.sheets import read_sheet

_OTHER_FIELDS = (".v", ".w", ".w_t")


def measured_traces(case: Case, name: str) -> dict[str, Callable[[Floats], Floats]]:
    """A cubic spline for each probe that has a column."""
    from scipy.interpolate import CubicSpline  # slow to import

    try:
        headings, rows = read_sheet(path := path_to(case, name))
        timed = [k for k, x in enumerate(headings) if x.quantity in ("t", "time")]
        if len(timed) != 1:
            raise InputError(
                f"{path} needs one column headed t. Head its columns as probes.csv does."
            )
        times = rows[:, timed[0]] * headings[timed[0]].scale(TIME)
        columns = _columns(case, {k: x for k, x in enumerate(headings) if k not in timed})
        order = np.argsort(times)
        _check_times(case, times[order])
    except InputError as error:
        raise InputError(f"objective.probes: {error}") from None
    return {x: CubicSpline(times[order], rows[order, k]) for x, k in columns.items()}


def _columns(case: Case, headings: dict[int, Heading]) -> dict[str, int]:
    names, found = {one_line(f"{x}.u"): x for x in case.probes}, {}
    for column, heading in headings.items():
        text = heading.text.removeprefix("'")
        alike = [x for x in names if x.lower() == text.lower()]
        if text in names or len(alike) == 1:
            if (probe := names[text if text in names else alike[0]]) in found:
                raise InputError(f"the column {text} is there twice. Remove one.")
            found[probe] = column
        elif text.lower().endswith(".u") or not text.lower().endswith(_OTHER_FIELDS):
            advice = suggest(text, names) if names else "Add its point under [probes]."
            raise InputError(f"the column '{text}' is the u of no probe. {advice}")
    if not found:
        raise InputError("no column is the u of a probe. Head one as NAME.u.")
    return found


def _check_times(case: Case, times: Floats) -> None:
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError("a time is there twice, or there is only one. Give each time once.")
    first, end, slack = case.time.first, case.time.end, 1e-6 * case.time.duration
    if times[0] > first + slack or times[-1] < end - slack:
        raise InputError(
            f"its times, {times[0]:g} to {times[-1]:g}, do not cover the run's, {first:g} to "
            f"{end:g}. Add rows, or shorten the run."
        )
