"""What the heading of a table's column says: a quantity, and its unit."""

import math
import re
from typing import NamedTuple, Self

from rimwave.support.errors import InputError


def _spelled(sizes: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


# In seconds, metres and hertz. μ is the Greek letter, to which a sheet turns the micro sign.
TIME = _spelled(
    {
        "s sec second": 1,
        "ms msec millisecond": 1e-3,
        "μs μsec us usec microsecond": 1e-6,
        "ns nsec nanosecond": 1e-9,
        "ps psec picosecond": 1e-12,
        "min minute": 60,
        "h hr hour": 3600,
    }
)
LENGTH = _spelled(
    {
        "m metre meter": 1,
        "km kilometre kilometer": 1e3,
        "dm": 0.1,
        "cm centimetre centimeter": 1e-2,
        "mm millimetre millimeter": 1e-3,
        "μm um micron micrometre micrometer": 1e-6,
        "nm nanometre nanometer": 1e-9,
        "in inch inches": 0.0254,
        "ft foot feet": 0.3048,
    }
)
FREQUENCY = _spelled(
    {
        "hz hertz cps": 1,
        "khz kilohertz": 1e3,
        "mhz megahertz": 1e6,
        "ghz gigahertz": 1e9,
        "mHz millihertz": 1e-3,
        "rad/s rad/sec radians/s radians/sec rads-1": 1 / math.tau,
        "krad/s": 1e3 / math.tau,
    }
)
_NO_UNIT = ("", "-", "1", "a.u.", "au", "nondimensional", "dimensionless")
_BRACKETS = re.compile(r"[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]\s*$")
_TRAILING = re.compile(r"(?:[ _/,.]|(?<=[a-z])(?=[A-Z][a-z]*$))(k?rad\w*[/_ ]\w+|[^ _/,.]+)$")


def _size(unit: str, sizes: dict[str, float]) -> float | None:
    unit = re.sub(r"(?<=rad)_| per ", "/", unit).replace(" ", "")
    spellings = (unit, unit.lower(), unit.lower().removesuffix("s"))
    return next((sizes[x] for x in spellings if x in sizes), None)


class Heading(NamedTuple):
    text: str
    quantity: str  # the text less its unit, in lower case
    unit: str

    @classmethod
    def of(cls, text: str) -> Self:
        """A unit stands in brackets at the end. A known one may stand there without them."""
        found = _BRACKETS.search(text)
        if not found and (last := _TRAILING.search(text)):
            is_known = any(_size(last[1], sizes) for sizes in (TIME, LENGTH, FREQUENCY))
            found = last if is_known and last[1] != "in" else None
        if found:
            return cls(text, text[: found.start()].lower().strip(" _/,"), found[1])
        return cls(text, text.lower(), "")

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", self.quantity)

    def has_unit_of(self, sizes: dict[str, float]) -> bool:
        return _size(self.unit, sizes) is not None

    def scale(self, sizes: dict[str, float]) -> float:
        """The size of its unit, which must be among these."""
        if self.unit.lower() in _NO_UNIT:
            return 1.0
        if (size := _size(self.unit, sizes)) is None:
            examples = {value: word for word, value in reversed(sizes.items())}.values()
            raise InputError(
                f"the unit '{self.unit}' of the column '{self.text}' is not known. Use one of "
                f"{', '.join(reversed(examples))}, or none."
            )
        return size
