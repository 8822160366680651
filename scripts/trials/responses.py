"""Compares rooms' responses with libParanumal's: python -m trials.responses FOLDER_OF_ITS_DATA."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import wavfile

from rimwave import Case, Simulation

MEDIUM = 1.2 * 343
STUDIO = [0.7, 1.0, 1.5], 0.8, [1.0, 3.0, 1.7], 45 * 0.5 / 11453
CUBE = [0.5, 0.5, 0.5], 0.4, [0.1, 0.1, 0.1], 30 * 0.5 / 15113


def write_porous_table(poles: Path, path: Path) -> None:
    numbers = np.array(poles.read_text().split("-----")[0].split()[3:], float)
    a, (b, c), rates, (alpha, beta, constant) = np.split(numbers, [12, 14, 26])
    frequencies = np.geomspace(5, 2000, 200)
    s = 2j * np.pi * frequencies
    y = constant + (a / (s[:, None] + rates)).sum(axis=1)
    z = 1 / (y + 2 * (b * (s + alpha) + c * beta) / ((s + alpha) ** 2 + beta**2)) / MEDIUM
    rows = np.column_stack([frequencies, z.real, z.imag])
    np.savetxt(path, rows, delimiter=",", header="frequency,real,imag", comments="")


def difference(mesh: Path, walls: list[Any], room: Any, recording: Path, count: int = 102) -> float:
    """Relative, in L², after scaling: the recordings are scaled to their peaks."""
    source, width, receiver, sample = room
    distance = "+".join(f"({x} - {at})^2" for x, at in zip("xyz", source, strict=True))
    case = Case.from_dict(
        {
            "mesh": {"file": str(mesh), "order": 4},
            "bulk": {"mass": "1/343^2"},
            "boundary": walls,
            "initial": {"v": f"exp(-({distance})/{width}^2)"},
            "time": {"end": (count - 1) * sample, "step": sample / 8, "scheme": "gauss"},
            "probes": {"receiver": receiver},
        }
    )
    with Simulation(case) as simulation:
        trace = [simulation.probes["receiver"]["v"]]
        simulation.run([lambda s: s.steps % 8 or trace.append(s.probes["receiver"]["v"])])
    ours, theirs = np.array(trace[:count]), wavfile.read(recording)[1][:count].astype(float)
    scaled = ours * abs(ours @ theirs) / (ours @ ours)
    return np.linalg.norm(scaled - theirs) / np.linalg.norm(theirs)


if __name__ == "__main__":
    data = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder:
        write_porous_table(data / "porous-poles.dat", table := Path(folder, "porous.csv"))
        real = {"type": "impedance", "impedance": 7400 / MEDIUM}
        porous = {"type": "impedance", "table": str(table)}
        for name, mesh, walls, room in [
            ("studio-rigid", "studio", [], STUDIO),
            ("studio-impedance", "studio", [real], STUDIO),
            ("studio-porous", "studio", [porous], STUDIO),
            ("studio-mixed", "studio-mixed", [real | {"on": 2}, porous | {"on": 3}], STUDIO),
            ("cube-impedance", "cube", [real], CUBE),
        ]:
            found = difference(data / f"{mesh}.msh", walls, room, data / f"{name}.wav")
            print(f"{name}: {found:.1%}", flush=True)
