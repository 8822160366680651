"""The arrays of an XDMF file, read in slices of rows."""

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm


def items_of(parent: Element) -> list[Element]:
    items = parent.findall("DataItem")
    if not items:
        raise ValueError(f"{parent.tag} has no data")
    for item in items:
        kind = "Reference" if "Reference" in item.attrib else item.get("ItemType", "Uniform")
        if (kind, form := item.get("Format", "XML")) not in (
            ("Uniform", x) for x in ("XML", "HDF")
        ):
            raise InputError(
                f"its {parent.tag} is a DataItem of the kind {kind}, in the format {form}. Write "
                "plain arrays, in XML or HDF."
            )
    return items


def shape_of(item: Element) -> list[int]:
    return [int(size) for size in item.attrib["Dimensions"].split()]


def size_of(item: Element) -> int:
    return math.prod(shape_of(item))


def read_rows(comm: Comm, item: Element, path: Path, width: int) -> Any:
    """This rank's slice. The file may hold the rows one after the other, in one dimension."""
    count, text = size_of(item) // width, item.text or ""
    first, last = (count * k // comm.size for k in (comm.rank, comm.rank + 1))
    if item.get("Format") != "HDF":
        return np.array(text.split(), dtype=float).reshape(count, width)[first:last]
    name, _, dataset = text.strip().rpartition(":")
    with h5py.File(path.parent / name, "r", locking=False) as file:
        array = file[dataset]
        if array.size != count * width:
            raise ValueError(f"{dataset} has {array.size} numbers, not {count * width}")
        if len(array) == count:
            return array[first:last].reshape(-1, width)
        if array.ndim == 1:
            return array[first * width : last * width].reshape(-1, width)
        return array[()].reshape(-1, width)[first:last]
