"""One file for each command, with the parts that only it needs."""

import time
from typing import Any

from rimwave.case.model import Case
from rimwave.output.folder import Folder
from rimwave.output.summary import SUMMARY, SUMMARY_FORMAT, library_versions, summary_text
from rimwave.support.parallel import Comm, on_root


def draw(comm: Comm, folder: Folder) -> None:
    def plot_folder() -> None:
        from rimwave.pictures import plot  # Matplotlib takes a second to import

        plot(folder.path)

    on_root(comm, plot_folder)


def summary_of(
    comm: Comm, case: Case, started: float, warnings: list[str], **own: Any
) -> dict[str, Any]:
    """A command's own entries, among those that all summaries have."""
    return {"format": SUMMARY_FORMAT, "status": "completed", **own} | {
        "ranks": comm.size,
        "seconds": comm.bcast({"total": time.monotonic() - started}),
        "case": case.to_dict(),
        "versions": library_versions(),
        "warnings": comm.bcast(list(dict.fromkeys(warnings))),
    }


def write_summary(comm: Comm, folder: Folder, summary: dict[str, Any]) -> None:
    on_root(comm, lambda: folder.write(SUMMARY, summary_text(summary)))
