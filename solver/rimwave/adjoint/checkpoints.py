"""Gives the states of a run in reverse, from a bounded number of checkpoints.

The number of steps is not known before the run has ended. So the run keeps every k-th state, and
doubles k when it has too many. The way back fills in each gap in turn, by taking its steps again.
"""

import math
from collections.abc import Callable, Iterator

from rimwave.adjoint.twin import Record


class Checkpoints:
    def __init__(self, capacity: int, first: Record) -> None:
        self._capacity, self._stride = capacity, 1
        self._records = {0: first}  # by the number of steps, in rising order
        self.replayed = 0

    def offer(self, steps: int, record: Callable[[], Record], is_last: bool) -> None:
        """A state of the run. `record` is called if it is kept."""
        if is_last or steps - next(reversed(self._records)) >= self._stride:
            self._records[steps] = record()
        # Once gaps must be filled, half of the room is kept for that.
        if len(self._records) > self._capacity / (1 + (self._stride > 1)):
            self._stride *= 4 if self._stride == 1 else 2
            kept = list(self._records)[:: 4 if self._stride == 4 else 2] + [steps] * is_last
            self._records = {x: self._records[x] for x in kept}

    def backwards(
        self, replay: Callable[[Record, int, int], Iterator[Callable[[], Record]]]
    ) -> Iterator[tuple[int, Record, Record]]:
        """The number of each step from 0, with the states before and after it, the last first.

        `replay` gets a record and two numbers of steps, and gives the states after the first.
        """
        records = self._records
        while len(records) > 1:
            end, after = records.popitem()
            start, before = next(reversed(records.items()))
            if end == start + 1:
                yield start, before, after
                continue
            room = max(self._capacity - len(records), 4)
            stride = 1 if end - start <= room else max(math.ceil(2 * (end - start) / room), 2)
            last = end if stride == 1 else end - 1 - (end - start - 1) % stride
            for steps, record in enumerate(replay(before, start, last), start + 1):
                if (steps - start) % stride == 0:
                    records[steps] = record()
            self.replayed += last - start
            records.setdefault(end, after)
