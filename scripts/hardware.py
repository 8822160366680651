"""The sentence that says where a figure was measured."""

import os
import re
from pathlib import Path

from rimwave.output.summary import library_versions


def measured_on() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = library_versions()
    return (
        f"Measured on {os.cpu_count()} cores of an {processor[1] if processor else 'unknown CPU'}, "
        f"with DOLFINx {versions['dolfinx']} and PETSc {versions['petsc']}."
    )
