"""The keys that a case with mesh.frequency may leave out. planning/ chooses their values."""

from copy import deepcopy
from typing import Any

from rimwave.case.mesh_files import GEOMETRY_SUFFIXES
from rimwave.case.tables import SCHEMES

PULSE_PITCH = 1 / 2.3  # of the frequency; a Ricker wavelet has 7% of its peak left at that
PULSE_DELAY = 1.5  # periods of its pitch


def left_open(written: dict[str, Any]) -> list[tuple[str, str]]:
    mesh, time = written.get("mesh", {}), written.get("time", {})
    if "frequency" not in mesh:
        return []
    is_stored = not str(mesh.get("file", ".geo")).strip().lower().endswith(GEOMETRY_SUFFIXES)
    fineness = [] if "divisions" in mesh else ["refine" if is_stored else "size"]
    found = [("mesh", x) for x in (*fineness, "order", "lumped") if x not in mesh]
    found += [("time", "scheme")] * ("scheme" not in time)
    is_stepped = time.keys() & {"step", "tolerance"}
    if not (is_stepped or ("max_step" in time and SCHEMES.get(time.get("scheme")))):
        found.append(("time", "step"))
    return found


def with_stand_ins(written: dict[str, Any]) -> dict[str, Any]:
    """A case that is valid before the choices are made, with a pulse where a signal lacks."""
    if "frequency" not in written.get("mesh", {}):
        return written
    tables, open_keys = deepcopy(written), left_open(written)
    mesh, time = tables["mesh"], tables.get("time", {})
    if ("mesh", "lumped") in open_keys:
        mesh["lumped"] = True
    if ("time", "scheme") in open_keys:
        time["scheme"] = "leapfrog4"
    if ("time", "step") in open_keys and not SCHEMES[time["scheme"]]:
        time["tolerance"] = 0.1
    pitch, start = f"{PULSE_PITCH:.4f}*({mesh['frequency']})", time.get("start")
    phase = f"(pi*({pitch}*{f'(t - ({start}))' if start else 't'} - {PULSE_DELAY}))"
    for source in tables.get("point_source", []):
        source.setdefault("signal", f"(1 - 2*{phase}^2)*exp(-{phase}^2)")
    return tables
