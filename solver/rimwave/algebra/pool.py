"""Memory for vectors of one size. Fresh memory costs page faults, so it is used again."""

import ctypes
from weakref import ref

import numpy as np

from rimwave.support.arrays import Floats

_WORTH_KEEPING = 10_000  # entries
_SLAB = 2**20  # entries; NumPy asks for huge pages from half of that on


class Pool:
    def __init__(self, size: int) -> None:
        self._size, self._spares = size, list[Floats]()
        self._lent: dict[int, tuple[ref[Floats], Floats, int]] = {}  # by the id of that reference
        self._parts: dict[int, ref[Floats]] = {}  # by the id of the whole

    def take(self) -> Floats:
        if self._size < _WORTH_KEEPING:
            return np.empty(self._size)
        if not self._spares:
            self._spares += _side_by_side(self._size)
        memory = self._spares.pop()
        # Every view of this array keeps it alive, so its memory comes back after the last of them.
        vector: Floats = np.frombuffer(memory.data)
        watch = ref(vector, self._take_back)
        self._lent[id(watch)] = watch, memory, id(vector)
        return vector

    def _take_back(self, watch: ref[Floats]) -> None:
        _, memory, whole = self._lent.pop(id(watch))
        self._parts.pop(whole, None)
        self._spares.append(memory)

    def release(self) -> None:
        """Gives large spare vectors back to the system, before other work that needs memory."""
        if 2 * self._size > _SLAB:  # smaller ones share their memory
            self._spares.clear()
            getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # glibc would keep it

    def take_part(self, places: slice) -> Floats:
        """Of a vector whose other entries are unused."""
        part = self.take()[places]
        if self._size >= _WORTH_KEEPING:
            self._parts[id(part.base)] = ref(part)
        return part

    def is_only_part(self, vector: Floats) -> bool:
        """Whether it is known to come from `take_part`, so that the rest of its base is free."""
        part = self._parts.get(id(vector.base))
        return part is not None and part() is vector


def _side_by_side(size: int) -> list[Floats]:
    """Some vectors in one array, so that they share huge pages. Each starts a line of the cache."""
    width = size + -size % 8
    slab = np.empty(max(_SLAB // width, 1) * width + 8)
    first = -slab.ctypes.data % 64 // 8
    return list(slab[first : first - 8].reshape(-1, width)[::-1, :size])
