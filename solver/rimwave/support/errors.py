"""The failures that users see. Each is raised on all ranks at once and has an exit status."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

INTERRUPTED = 3  # the exit status of a job that stopped early and can be resumed
LOG = logging.getLogger("rimwave")


class RimwaveError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_status = 1


class InputError(RimwaveError):
    """The case, the mesh or the command line is at fault."""

    exit_status = 2


class ComputationError(RimwaveError):
    """A solve diverged, the solution blew up, or a study missed its target."""


class BlowUpError(ComputationError):
    """The solution left every bound."""


class NotFiniteError(ComputationError):
    """A solver met an infinity or a NaN."""


class OutputError(RimwaveError):
    """Results could not be written."""


class StoppedError(RimwaveError):
    """A signal or the wall time ended the job before its first step."""

    exit_status = INTERRUPTED


def point_text(point: Iterable[float]) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


@contextmanager
def collecting_warnings(is_shown: bool = True) -> Iterator[list[str]]:
    """A list that gains each warning of this process."""
    messages: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return is_shown

    LOG.filters.insert(0, note)  # before any that hides it
    try:
        yield messages
    finally:
        LOG.removeFilter(note)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that points from a wrong word to the right ones."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    listed = f"Choose from: {', '.join(by_lower_case.values())}."
    return f"Did you mean '{by_lower_case[close[0]]}'? {listed}" if close else listed
