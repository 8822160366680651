"""The transfer function from a run's source to its probes, and what follows from it."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft, interpolate
from scipy.io import wavfile

from rimwave.case.model import Case, leaves
from rimwave.commands import bands, draw
from rimwave.commands.mesh import highest_frequencies, space_of
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import ZERO
from rimwave.formula.parser import SOLUTION
from rimwave.keys.values import Formula
from rimwave.output.checkpoint import case_of_run
from rimwave.output.folder import Folder
from rimwave.output.history import TRACES
from rimwave.output.summary import read_summary
from rimwave.output.tables import csv_text, read_columns
from rimwave.schemes import scheme_named
from rimwave.support.arrays import Floats
from rimwave.support.errors import LOG, InputError
from rimwave.support.parallel import WORLD, Comm, on_root

_WEAKEST = 0.01  # of the signal's spectrum, over its peak
_LONGEST_SOUND = 120.0  # seconds


@dataclass(frozen=True)
class Response:
    frequencies: Floats
    transfer: dict[str, Any]  # complex, by probe
    bands: list[dict[str, Any]]  # as in bands.csv
    folder: Path


def response(folder: str | Path, *, pressure: float | None = None, comm: Comm = WORLD) -> Response:
    """What `rimwave response` does. With the density as `pressure`, it is that of −density u_t."""
    path = Path(folder)
    if not on_root(comm, lambda: read_summary(path) and (path / TRACES).exists()):
        raise InputError(f"{folder} holds no ended run with [probes]. Run such a case first.")
    if pressure is not None and not 0 < pressure < math.inf:
        raise InputError("--pressure takes the medium's density, as in --pressure 1.2 for air.")
    case = case_of_run(path)
    _refuse_other_causes(case)
    highest = min(highest_frequencies(space_of(case, comm), case).values())
    result = on_root(comm, lambda: _respond(Folder(path), case, highest, pressure))
    draw(comm, Folder(path))
    return result


def _refuse_other_causes(case: Case) -> None:
    if len({source.signal.expression for source in case.point_source}) != 1:
        raise InputError("point_source: a response needs one, or several with the same signal.")
    for key, value in leaves(case):
        if not isinstance(value, Formula) or value.expression is ZERO:
            continue
        variables, name = value.expression.variables, key.rpartition(".")[2]
        drives = name in ("source", "value") and not variables & SOLUTION
        if drives or key.startswith(("initial.", "exact.")):
            raise InputError(f"{key} sets off waves of its own. For a response, run without it.")
        if name == "source" or (name != "signal" and "t" in variables):
            LOG.warning(f"Because of {key}, this response may hold for this signal alone.")


def _respond(folder: Folder, case: Case, highest: float, density: float | None) -> Response:
    traces = read_columns(folder.path / TRACES)
    if len(times := traces.get("t", np.empty(0))) < 16:
        raise InputError(f"{folder.path / TRACES} has too few rows for a response. Run for longer.")
    t, step = np.linspace(0, times[-1], len(times), retstep=True)
    steps_in_a_period = 12 if scheme_named(case.time).order < 4 else 5
    highest = min(highest, 1 / (steps_in_a_period * step))
    length = fft.next_fast_len(4 * len(t), real=True)
    frequencies = fft.rfftfreq(length, step)[1:]
    delay = np.exp(-2j * np.pi * frequencies * step)

    def spectrum(values: Floats) -> Any:
        """Of the changes, so that a value that stays to the end is no jump."""
        return fft.rfft(np.diff(values, prepend=0), length)[1:] / (1 - delay)

    signal = Evaluator(case.point_source[0].signal.expression, {"t": t, "x": t})()
    source = spectrum(np.nan_to_num(signal))
    floor = _WEAKEST * np.abs(source[frequencies >= 1 / t[-1]]).max()
    is_carried = (np.abs(source) > floor) & (frequencies <= highest)
    if not is_carried.any():
        raise InputError(f"point_source.signal has nothing below {highest:.3g}. Refine the mesh.")
    scale = 1 if density is None else -2j * np.pi * frequencies * density
    outputs = {
        name: scale * spectrum(interpolate.CubicSpline(times, traces[f"{name}.u"])(t))
        for name in case.probes
    }
    transfer = {name: x[is_carried] / source[is_carried] for name, x in outputs.items()}
    columns = {"frequency": frequencies[is_carried]}
    for name, values in transfer.items():
        columns |= {f"{name}.real": values.real, f"{name}.imag": values.imag}
    table = np.column_stack(list(columns.values())).tolist()
    folder.write("response.csv", csv_text([dict(zip(columns, x, strict=True)) for x in table]))

    # It fades out where the signal or the mesh does, so that the sound does not ring.
    fade = np.cos(np.pi / 2 * np.clip(4 * (frequencies / highest - 1), 0, 1)) ** 2
    inverse = fade * source.conj() * abs(source) ** 2 / (abs(source) ** 4 + (floor / 2) ** 4)
    octaves = {
        band: centre
        for band, centre in bands.OCTAVES.items()
        if centre * 2**0.5 < highest
        and is_carried[abs(np.log2(frequencies / centre)) <= 0.5].sum()
        > 0.98 * (abs(np.log2(frequencies / centre)) <= 0.5).sum()
    }
    rows = []
    if 2 / bands.RATE < t[-1] <= _LONGEST_SOUND:
        for name, output in outputs.items():
            sound = fft.irfft(np.r_[0, output * inverse], round(length * step * bands.RATE))
            sound = sound[: round(t[-1] * bands.RATE)]
            with folder.replacing(re.sub(r"[/\\\0]|^\.", "_", name) + ".wav") as file:
                wavfile.write(file, bands.RATE, (sound / (abs(sound).max() or 1)).astype("f4"))
            found = {band: bands.figures(sound, centre) for band, centre in octaves.items()}
            rows += [{"probe": name, "band": band} | x for band, x in found.items() if x]
    folder.write("bands.csv", csv_text(rows) if rows else "probe,band,T30,T20,EDT,C50\n")
    _warn_of_gaps(rows, traces, frequencies[is_carried])
    return Response(frequencies[is_carried], transfer, rows, folder.path)


def _warn_of_gaps(rows: list[dict[str, Any]], traces: dict[str, Floats], carried: Floats) -> None:
    if not rows:
        LOG.warning(
            f"There are no figures by band. They need a run of at most {_LONGEST_SOUND:g} s and a "
            "whole audible octave that rings for 45 periods; this one carries "
            f"{carried[0]:.3g} to {carried[-1]:.3g} Hz."
        )
    changes = [np.abs(np.diff(x)) for name, x in traces.items() if name.endswith(".u")]
    still_rings = any(x[-len(x) // 10 :].max() > 0.01 * x.max() for x in changes)
    if still_rings or any(None in row.values() for row in rows):
        LOG.warning(
            "The run ended too soon: the sound has not died away. The transfer function is "
            "blurred, and figures may be left empty. Resume it with a later time.end."
        )
