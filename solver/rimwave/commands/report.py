"""One HTML file with all that a folder of results holds."""

from pathlib import Path

from rimwave.output.folder import Folder, reporting_failure
from rimwave.support.errors import InputError

REPORT = "report.html"


def report(folder: str | Path, output: str | Path | None = None) -> Path:
    """What `rimwave report` does. Call it on one rank only."""
    from rimwave.webpage import page_of  # Plotly is slow to import

    results = Folder(Path(folder))
    if not results.kind:
        raise InputError(f"{folder} holds no results. Give the folder that a command wrote.")
    page, target = page_of(results), Folder(Path(output)) if output else results
    if not target.kind:
        with reporting_failure(target.path):
            target.path.mkdir(parents=True, exist_ok=True)
        target.start_afresh("report")
    target.write(REPORT, page)
    return target.path / REPORT
