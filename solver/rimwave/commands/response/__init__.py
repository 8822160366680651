"""The transfer function from a run's source to its probes, and what follows from it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import wavfile

from rimwave.case.model import Case, leaves
from rimwave.checks.dispersion import cells_of, census_of, highest_frequency
from rimwave.checks.probes import probes_near_sources
from rimwave.commands import draw
from rimwave.commands.mesh import space_of
from rimwave.commands.response import bands
from rimwave.commands.response.sound import file_names, sound_of
from rimwave.commands.response.transfer import (
    ALLOWED,
    WEAKEST,
    Discretisation,
    Signal,
    Spectra,
    predicted_errors,
    widest_stretch,
)
from rimwave.commands.shown import Shown
from rimwave.formula.expression import ZERO
from rimwave.formula.parser import SOLUTION
from rimwave.keys.values import Formula
from rimwave.output.checkpoint import case_of_run
from rimwave.output.folder import Folder
from rimwave.output.history import TRACES
from rimwave.output.summary import read_summary
from rimwave.output.tables import csv_line, csv_text, one_line, read_columns
from rimwave.schemes import scheme_named
from rimwave.support.arrays import Floats
from rimwave.support.errors import LOG, InputError
from rimwave.support.parallel import WORLD, Comm, on_root, warn
from rimwave.system.places import place_materials

_NEAR_FIELD = 1.0  # cells
_LONGEST_SOUND = 120.0  # seconds


@dataclass(frozen=True)
class Response(Shown):
    frequencies: Floats
    transfer: dict[str, Any]  # complex, by probe
    bands: list[dict[str, Any]]  # as in bands.csv
    folder: Path


def response(
    folder: str | Path, *, pressure: float | None = None, thirds: bool = False, comm: Comm = WORLD
) -> Response:
    """What `rimwave response` does. With the density as `pressure`, it is that of −density u_t."""
    path = Path(folder)
    if not on_root(comm, lambda: read_summary(path) and (path / TRACES).exists()):
        raise InputError(f"{folder} holds no ended run with [probes]. Run such a case first.")
    if pressure is not None and not 0 < pressure < math.inf:
        raise InputError("--pressure takes the medium's density, as in --pressure 1.2 for air.")
    case = case_of_run(path)
    _refuse_other_causes(case)
    space = space_of(case, comm)
    cells = cells_of(case, place_materials(case, space))
    order = on_root(comm, lambda: read_summary(path).get("order")) or scheme_named(case.time).order
    run = Discretisation(census_of(comm, cells), space.order, order)
    for probe, source in probes_near_sources(comm, case, cells, _NEAR_FIELD):
        warn(
            comm,
            f"{probe} is within a cell of {source}, where the mesh cannot follow the source's near "
            "field. Its response may be off at any frequency. Refine the mesh, or move the probe.",
        )
    result = on_root(
        comm,
        lambda: _respond(
            Folder(path), case, run, pressure, bands.THIRDS if thirds else bands.OCTAVES
        ),
    )
    draw(comm, Folder(path))
    return result


def _refuse_other_causes(case: Case) -> None:
    if len({source.signal.expression for source in case.point_source}) != 1:
        raise InputError("point_source: a response needs one, or several with the same signal.")
    if case.initial.mode_near:
        raise InputError(
            "initial.mode_near sets off waves of its own. For a response, start at rest."
        )
    for key, value in leaves(case):
        if not isinstance(value, Formula) or value.expression is ZERO:
            continue
        variables, name = value.expression.variables, key.rpartition(".")[2]
        drives = name in ("source", "value") and not variables & SOLUTION
        if drives or key.startswith(("initial.", "exact.")):
            raise InputError(f"{key} sets off waves of its own. For a response, run without it.")
        if name == "source" or (name != "signal" and "t" in variables):
            LOG.warning(f"Because of {key}, this response may hold for this signal alone.")


def _respond(
    folder: Folder, case: Case, run: Discretisation, density: float | None, kind: bands.Bands
) -> Response:
    columns = read_columns(folder.path / TRACES)
    if len(times := columns.get("t", np.empty(0)) - case.time.first) < 16:
        raise InputError(f"{folder.path / TRACES} has too few rows for a response. Run for longer.")
    traces = {name: columns[one_line(f"{name}.u")] for name in case.probes}
    spectra = Spectra(case, times)
    f, signal = spectra.frequencies, spectra.signal()
    band = _trusted_band(case, spectra, run, signal, list(traces.values()))
    scale = 1 if density is None else -2j * np.pi * f * density
    outputs = {name: scale * spectra.of_trace(spectra.resampled(x)) for name, x in traces.items()}
    transfer = {name: x[band] / signal.spectrum[band] for name, x in outputs.items()}
    columns = {"frequency": f[band]}
    for name, values in transfer.items():
        columns |= {f"{name}.real": values.real, f"{name}.imag": values.imag}
    table = np.column_stack(list(columns.values())).tolist()
    folder.write("response.csv", csv_text([dict(zip(columns, x, strict=True)) for x in table]))

    low, high = _audible_band(case, spectra, run, signal, band)
    centres = {
        x: y for x, y in kind.centres.items() if low < kind.edges(y)[0] and kind.edges(y)[1] < high
    }
    rows = []
    if 2 / bands.RATE < times[-1] <= _LONGEST_SOUND:
        for (name, output), file_name in zip(
            outputs.items(), file_names(list(outputs)), strict=True
        ):
            sound = sound_of(spectra, output, signal, low, high)
            with folder.replacing(file_name) as file:
                wavfile.write(file, bands.RATE, (sound / (abs(sound).max() or 1)).astype("f4"))
            found = {label: bands.figures(sound, centre, kind) for label, centre in centres.items()}
            rows += [{"probe": name, "band": label} | x for label, x in found.items() if x]
    folder.write(
        "bands.csv", csv_text(rows) if rows else csv_line(["probe", "band", *bands.COLUMNS])
    )
    if rows or not case.mesh.frequency:  # it has then carried all that it was asked to
        _warn_of_gaps(rows, low, high, kind)
    return Response(f[band], transfer, rows, folder.path)


def _trusted_band(
    case: Case, spectra: Spectra, run: Discretisation, signal: Signal, traces: list[Floats]
) -> slice:
    f, is_heard = spectra.frequencies, np.abs(signal.spectrum) > WEAKEST * signal.peak
    errors = [predicted_errors(case, spectra, run, trace, signal) for trace in traces]
    by_steps, by_end = np.max(errors, axis=0)
    carried = widest_stretch(is_heard & (by_steps <= ALLOWED))
    if not len(f[carried]):
        raise InputError(
            "point_source.signal has no frequency that the run carries within 3%. Use a smoother "
            "signal, a finer mesh or a smaller time.step."
        )
    finished = widest_stretch(is_heard & (np.hypot(by_steps, by_end) <= ALLOWED))
    if len(f[finished]) >= 0.7 * len(f[carried]):
        return finished
    worst = by_end[carried].argmax()
    LOG.warning(
        "The run ended too soon: the sound has not died away. The transfer function is blurred, by "
        f"{by_end[carried][worst]:.0%} or more near {f[carried][worst]:.3g}. Resume the run with a "
        "later time.end."
    )
    return carried


def _audible_band(
    case: Case, spectra: Spectra, run: Discretisation, signal: Signal, trusted: slice
) -> tuple[float, float]:
    """Wider than the trusted one, as neither the ear nor a decay time minds a lag of phase."""
    f, highest = spectra.frequencies, highest_frequency(*run[:2], case.mesh.lumped)
    steps_in_a_period = 12 if scheme_named(case.time).order < 4 else 5
    highest = 0 if case.time.tolerance else min(highest, 1 / (steps_in_a_period * spectra.step))
    is_audible = (np.abs(signal.spectrum) > WEAKEST * signal.peak) & (f <= highest)
    is_audible[trusted] = True
    gaps = np.r_[-1, np.flatnonzero(~is_audible), len(f)]
    after = gaps.searchsorted(trusted.start)
    return float(f[gaps[after - 1] + 1]), float(f[gaps[after] - 1])


def _warn_of_gaps(rows: list[dict[str, Any]], low: float, high: float, kind: bands.Bands) -> None:
    if not rows:
        LOG.warning(
            f"There are no figures by band. They need a run of at most {_LONGEST_SOUND:g} s and a "
            f"whole audible band that rings for {kind.fewest_periods} periods; this one carries "
            f"{low:.3g} to {high:.3g} Hz."
        )
    if any(None in row.values() for row in rows):
        LOG.warning(
            "The run ended too soon for some figures by band, which are left empty. Resume it with "
            "a later time.end, or a larger time.until_decay."
        )
