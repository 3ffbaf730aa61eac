"""A geometry's fields in a JSON file."""

import json
import os
from typing import Any

from daskrecon.errors import InputError
from daskrecon.files.limits import LARGEST_GEOMETRY
from daskrecon.files.text import as_float, decode
from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.stores.location import Location

# Parsed, a few characters take a hundred bytes, so they are counted first. The most values and
# lists are those of the largest table of crystals, and the most objects and fields those of holes.
_MOST_MARKS = {
    b",": ("values", 3 * LARGEST_AXIS),
    b"[": ("lists", LARGEST_AXIS),
    b"{": ("objects", 1 << 16),
    b":": ("fields", 1 << 19),
}
_SPARE_MARKS = 100
_MOST_FIELDS = 100  # of one object


def read_geometry_file(location: Location) -> dict[str, Any]:
    """The fields, with a name."""
    try:
        if location.is_local:
            _check_count(location, "bytes", os.path.getsize(location.url), LARGEST_GEOMETRY)
        fields = json.loads(_checked_text(location), object_pairs_hook=_as_fields)
        if not isinstance(fields, dict):
            raise ValueError(f"it should be an object in braces, but is {fields!r:.30}")
        for key in "name", "preset":
            if not isinstance(fields.get(key, ""), str):
                raise ValueError(f"its {key} should be text, but is {fields[key]!r:.30}")
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{location} should be a JSON file with a geometry's fields: {error}"
        ) from None
    return {"name": "parallel"} | fields


def _checked_text(location: Location) -> str:
    content = location.read()
    _check_count(location, "bytes", len(content), LARGEST_GEOMETRY)
    for mark, (what, most) in _MOST_MARKS.items():
        _check_count(location, what, content.count(mark), most + _SPARE_MARKS)
    return decode(content)


def _check_count(location: Location, what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"{location} has {count:,} {what}, and the limit for a geometry is {most:,}; see "
            "whether it is the right file"
        )


def _as_fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(pairs) > _MOST_FIELDS:
        raise ValueError(f"it has an object with {len(pairs):,} fields, which no geometry has")
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if isinstance(value, list):
            _make_numeric(key, value)
        if key in fields and fields[key] != value:
            raise ValueError(f"{key:.30} is given twice, with different values; keep one")
        fields[key] = value
    return fields


def _make_numeric(key: str, items: list[Any]) -> None:
    """Beside one text, NumPy would give every number the room of that text."""
    for at, item in enumerate(items):
        if isinstance(item, list):
            _make_numeric(key, item)
        elif item is None or isinstance(item, str):
            items[at] = as_float(str(item).strip())
            if items[at] is None:
                raise ValueError(f"{key:.30} should hold numbers, but has {json.dumps(item):.30}")
