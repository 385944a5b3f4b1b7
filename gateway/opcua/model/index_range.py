"""A client's choice of part of an array or a string: NumericRange of OPC UA Part 4."""

import re
from typing import NamedTuple

from asyncua import ua

_DIMENSION = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_MAX_DIMENSIONS = 8


class IndexRange(NamedTuple):
    dimensions: tuple[slice, ...]

    @classmethod
    def parse(cls, text: str) -> "IndexRange | None":
        dimensions = []
        for each in text.split(",", _MAX_DIMENSIONS):
            match = _DIMENSION.fullmatch(each)
            if match is None or (match[2] and int(match[2]) <= int(match[1])):
                return None
            dimensions.append(slice(int(match[1]), int(match[2] or match[1]) + 1))
        return cls(tuple(dimensions))

    def of(self, variant: ua.Variant) -> ua.Variant | None:
        """None if nothing lies in the range."""
        value, (outer, *inner) = variant.Value, self.dimensions
        if not isinstance(value, list | str | bytes) or not value[outer]:
            return None
        chosen = value[outer]
        if inner:
            strings = isinstance(chosen, list) and isinstance(chosen[0], str | bytes)
            if not strings or len(inner) > 1:
                return None
            chosen = [each[inner[0]] for each in list(value[outer])]  # type: ignore[index]
        return ua.Variant(chosen, variant.VariantType)
