"""Writes a run's files as it steps. A checkpoint comes last, and vouches for what is before."""

import math
import time

from rimwave.case.model import Case
from rimwave.output.account import book_any_jump, stored_account
from rimwave.output.checkpoint import Checkpoints, Stored
from rimwave.output.fields import INDEX, Fields
from rimwave.output.folder import Folder, reporting_failure
from rimwave.output.history import HISTORY, TRACES, History
from rimwave.output.probes import Probes
from rimwave.output.schedule import Schedule
from rimwave.output.shared_file import ordering_for
from rimwave.output.summary import SUMMARY
from rimwave.schemes.scheme import Memory
from rimwave.stepping.stepper import Stepper
from rimwave.support.errors import OutputError, RimwaveError
from rimwave.support.parallel import Comm, on_root, warn
from rimwave.system.problem import Problem

_FEWEST_ROWS = 20


class Recorder:
    """Goes on from a `stored` checkpoint, or else clears the folder."""

    def __init__(
        self,
        problem: Problem,
        probes: Probes,
        stepper: Stepper,
        folder: Folder,
        stored: Stored | None,
    ) -> None:
        case, comm, ordering = problem.case, problem.space.comm, ordering_for(problem, folder)
        self._stepper, self._settings = stepper, case.output
        self._checkpoints = Checkpoints(problem, ordering, folder)
        if stored:
            u, v, *carried = self._checkpoints.vectors(stored)
            memory = Memory(carried, stored.memory[1]) if stored.memory else None
            account = on_root(comm, lambda: stored_account(stored, folder))
            stepper.restore(u, v, stored.progress, memory, account and account.ledger)
            if account:
                book_any_jump(comm, stepper.state, account)
            on_root(comm, lambda: _forget_summary(folder))
        else:
            on_root(comm, lambda: folder.start_afresh("run"))
        self._start, end = case.time.first, case.time.end
        if late := [t for t in case.output.fields_at if not self._start <= t <= end]:
            warn(
                comm,
                f"output.fields_at: {late} lie outside the run, from {self._start:g} to {end:g}.",
            )

        keep_until = stepper.state.t if stored else -math.inf
        spacing = _row_spacing(case, stepper.step_size)
        self._history = History(
            problem, folder, probes, spacing, keep_until, stepper.scheme.has_numerical_loss
        )
        self._fields = Fields(problem, ordering, folder, keep_until)
        self._is_due = False
        self._checkpoint_times = Schedule(self._start, case.output.checkpoint_every)
        self._checkpointed_at, self.checkpoint_cost = time.monotonic(), 0.0
        if stored:
            self._warn_of_gaps(comm, stored, spacing)
        else:
            self.record(before=self._start)
            self._checkpoint()  # from now on the folder knows which problem it holds

    def _warn_of_gaps(self, comm: Comm, stored: Stored, spacing: float | None) -> None:
        history, fields, progress = self._history, self._fields, stored.progress
        expected = {TRACES: progress.steps + 1} | stored.rows
        for name, (rows, (start, stop)) in history.kept.items():
            too_wide = spacing and stop - start > 1.001 * (spacing + progress.step)
            if rows < expected[name] if name in expected else too_wide or not rows:
                warn(
                    comm,
                    f"{name} has lost rows from before the checkpoint, and has a gap from "
                    f"t = {start:.6g} to {stop:.6g}. To fill it, start afresh with --overwrite.",
                )
        history.rows = max(history.rows, expected.get(HISTORY, 0))
        fields.count = max(fields.count, expected.get(INDEX, 0))
        if fields.kept < fields.count:
            warn(
                comm,
                f"{fields.count - fields.kept} fields from before the checkpoint are missing from "
                f"{INDEX} or its folder. To get them back, start afresh with --overwrite.",
            )

    @property
    def checkpoint_is_overdue(self) -> bool:
        """By this rank's clock."""
        return time.monotonic() - self._checkpointed_at >= self._settings.checkpoint_seconds

    def record(self, before: float) -> None:
        """Note a step from the time `before`."""
        state = self._stepper.state
        at_an_end = self._stepper.finished or state.t == self._start
        self._fields.record(state, before, at_an_end)
        self._history.record(state, before, at_an_end)

    def checkpoint_if_due(self, before: float, overdue: bool) -> None:
        stepper = self._stepper
        self._is_due |= overdue or self._checkpoint_times.passed(before, stepper.state.t)
        if self._is_due and stepper.is_sound and not (stepper.finished or stepper.is_aside):
            self._checkpoint()

    def finish(self, failure: RimwaveError | None) -> None:
        if isinstance(failure, OutputError):
            return  # rows are missing, and a new checkpoint would hide the gap
        if failure:
            self._history.add_row(self._stepper.state)
            if self._settings.fields_every or self._settings.fields_at:
                state = self._stepper.state
                self._fields.write(state.t, state.u, state.v)
        self._checkpoint()

    def _checkpoint(self) -> None:
        started, self._is_due, stepper = time.monotonic(), False, self._stepper
        self._history.flush(to_disk=True)
        rows = {HISTORY: self._history.rows, INDEX: self._fields.count}
        memory = stepper.scheme.memory(stepper.state)
        self._checkpoints.write(stepper.state, stepper.progress, memory, stepper.audit.ledger, rows)
        self._checkpointed_at = time.monotonic()
        self.checkpoint_cost = self._checkpointed_at - started


def _row_spacing(case: Case, step: float) -> float | None:
    """The time between rows of the history. None is a row at every step."""
    if case.output.history_every or case.time.tolerance:
        return case.output.history_every
    most_steps = 1.0001 * case.time.duration / (_FEWEST_ROWS * step)
    return step * max((n for n in (2, 5, 10, 20, 25) if n <= most_steps), default=1)


def _forget_summary(folder: Folder) -> None:
    with reporting_failure(folder.path / SUMMARY):
        folder.file(SUMMARY).unlink(missing_ok=True)
