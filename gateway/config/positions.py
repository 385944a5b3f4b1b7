"""Finds the line of each key, which tomli does not tell."""

import re
from collections.abc import Iterator

import tomli

from gateway.config.typing_slips import STRING

Location = tuple[str | int, ...]  # keys and list indexes, from the top of a file

_TOKEN = re.compile(rf"{STRING}|[\[\]{{}}=,.\n]|[^\s\[\]{{}}=,.]++")


def key_lines(text: str) -> Iterator[tuple[Location, int]]:
    """Each table, key and list item with its line, in order. The text has no comments."""
    table: Location = ()
    counts: dict[Location, int] = {}  # entries so far of each [[array of tables]]
    nest: list[tuple[Location, int | None]] = []  # open { }, and open [ ] with the next index
    key: list[str] = []
    value: Location | None = None  # where the value that comes next belongs
    in_key, header_brackets, line = True, 0, 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n":
            line += 1
            if not nest:
                key, value, in_key, header_brackets = [], None, True, 0
        elif token == "]" and header_brackets:
            table = _table_location(key, counts, is_array=header_brackets > 1)
            yield table, line
            in_key, header_brackets = False, 0
        elif token in ("]", "}"):
            del nest[-1:]
            value, in_key = None, False
        elif token == "," and nest:
            key, (value, in_key) = [], _next_item(nest)
        elif in_key:
            if token == "=":
                value, in_key = (*(nest[-1][0] if nest else table), *key), False
                yield value, line
            elif token == "[":
                header_brackets += 1
            elif token != ".":
                key.append(_key_text(token))
        elif value:
            if isinstance(value[-1], int):
                yield value, line
            if token in ("[", "{"):
                nest.append((value, 0 if token == "[" else None))
                key, (value, in_key) = [], _next_item(nest)
            else:
                value = None


def _next_item(nest: list[tuple[Location, int | None]]) -> tuple[Location | None, bool]:
    """Where the next item of the innermost bracket belongs, and whether it begins with a key."""
    location, index = nest[-1]
    if index is None:
        return None, True
    nest[-1] = location, index + 1
    return (*location, index), False


def _table_location(key: list[str], counts: dict[Location, int], is_array: bool) -> Location:
    location: Location = ()
    for depth, part in enumerate(key, 1):
        location += (part,)
        if is_array and depth == len(key):
            counts[location] = counts.get(location, 0) + 1
        if location in counts:
            location += (counts[location] - 1,)
    return location


def _key_text(token: str) -> str:
    if token[0] not in "\"'":
        return token
    try:
        return next(iter(tomli.loads(f"{token} = 0")))
    except tomli.TOMLDecodeError:
        return token
