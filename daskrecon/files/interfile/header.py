"""The `key := value` lines of an Interfile header."""

import collections
import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from daskrecon.errors import InputError
from daskrecon.files.base import files_in, first_bytes
from daskrecon.files.limits import LARGEST_HEADER
from daskrecon.files.text import as_float, decode, lines_of, looks_grouped, typed
from daskrecon.stores.input_files import note_input

_SEPARATOR = re.compile(r":[ \t]*=")
# A folder's name may end in a backslash too, and must not swallow the key on the next line.
_CONTINUED = re.compile(r"\\[ \t]*(?>\r\n|\r|\n)(?![^\r\n]*:[ \t]*=)")
_INDEX = re.compile(r"\[\d+\]$")
_END = "endofinterfile"


def normalized(text: str) -> str:
    return re.sub(r"[\s_!]", "", typed(text)).lower().replace("centre", "center")


def meaning(value: str) -> float | str:
    """Equal for two spellings of one value."""
    number = as_float(value)
    return normalized(value) if number is None else number


def is_interfile(head: bytes) -> bool:
    return any(normalized(line).startswith("interfile:=") for line in lines_of(decode(head))[:32])


def is_siemens(header: "Header") -> bool:
    return any(key.startswith("%sms-mi") for key in header.values)


class Header:
    """Keys repeat for each head and energy window, so all their values are kept, in order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.frame = 0, 1  # the one to read, and how many the data file has
        content = first_bytes(path, LARGEST_HEADER + 1)
        text = decode(content)
        # By the key as it is, and by the key less its index: each window looks up its own.
        self.values: dict[str, list[str]] = collections.defaultdict(list)
        self._families: dict[str, list[str]] = collections.defaultdict(list)
        self.comments: dict[str, list[str]] = collections.defaultdict(list)
        for line in lines_of(_CONTINUED.sub("", text)):
            live, _, comment = line.partition(";")
            said = live if live.strip() else comment.lstrip("# \t").partition(";")[0]
            key, *value = _SEPARATOR.split(said, maxsplit=1)
            if normalized(live).startswith(_END):
                return
            if value and live.strip():
                self._add(normalized(key), value[0].strip())
            elif value:
                self.comments[normalized(key)].append(value[0].strip())
        if len(content) > LARGEST_HEADER and "\x1a" not in text:
            raise self.error(
                f"the header is longer than the limit of {LARGEST_HEADER:,} bytes; end it with "
                "'!END OF INTERFILE :='"
            )

    def _add(self, key: str, value: str) -> None:
        self.values[key].append(value)
        self._families[_INDEX.sub("", key)].append(value)

    def adopt_comments(self, *keys: str) -> None:
        """Take these keys from comments, where no live line gives them."""
        for key in map(normalized, keys):
            for value in [] if self.all(key) else self.comments[key]:
                self._add(key, value)

    def each(self, key: str) -> list[str]:
        """The values of a key, with or without an index, and empty ones too."""
        return self._families.get(normalized(key), [])

    def all(self, *keys: str) -> list[str]:
        return [value for key in keys for value in self.values.get(normalized(key), []) if value]

    def says(self, *keys: str) -> set[str]:
        """The values of these keys, with or without an index, spelled as `normalized` does."""
        return {normalized(value) for key in keys for value in self.each(key) if value}

    def numbers_in(self, key: str) -> list[float]:
        """Whatever numbers a key holds. Unlike `numbers`, this finds no fault with the rest."""
        cells = (re.split(r"[{}\s,]+", value) for value in self.each(key))
        return [number for row in cells for cell in row if (number := as_float(cell)) is not None]

    def text(self, *keys: str) -> str | None:
        """The value of a key that may be repeated, but not with another value."""
        values = self.all(*keys)
        if len(set(map(meaning, values))) > 1:
            raise self.error(f"'{keys[0]}' should have one value, but has {values!s:.80}")
        return values[0] if values else None

    def choice(self, key: str, allowed: Sequence[str], value: str | None = None) -> str:
        """One of `allowed`; the first is the default."""
        value = value or self.text(key) or allowed[0]
        for option in allowed:
            if normalized(option) == normalized(value):
                return option
        raise self.error(f"'{key}' should be one of {', '.join(allowed)}, but is {value!r:.40}")

    def as_numbers(self, key: str, value: str | None) -> list[float]:
        inner = typed(value or "").strip("{} \t")
        cells = re.split(r"\s*,\s*|\s+", inner.removesuffix(",").strip()) if inner else []
        numbers = [number for cell in cells if (number := as_float(cell)) is not None]
        if len(numbers) < len(cells) or any(abs(number) > 1e18 for number in numbers):
            raise self.error(f"'{key}' should hold numbers, but is {value!r:.40}")
        return numbers

    def as_number(self, key: str, value: str | None) -> float | None:
        if value and re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", value):
            value = value if looks_grouped(value, ",") else value.replace(",", ".")
        numbers = self.as_numbers(key, value)
        if len(numbers) > 1:
            raise self.error(
                f"'{key}' should be one number, with a point for decimals and no mark for "
                f"thousands, but is {value!r:.40}"
            )
        return numbers[0] if numbers else None

    def numbers(self, *keys: str) -> list[float]:
        return self.as_numbers(keys[0], self.text(*keys))

    def number(self, *keys: str) -> float | None:
        return self.as_number(keys[0], self.text(*keys))

    def whole(
        self, *keys: str, default: int | None = None, least: int = 1, most: float = math.inf
    ) -> int:
        value = self.number(*keys)
        if value is None and default is not None:
            return default
        if value is None or not value.is_integer() or not least <= value <= most:
            found = "missing" if value is None else f"{value:g}"
            limit = "up" if most == math.inf else f"to {most}"
            raise self.error(
                f"'{keys[0]}' should be a whole number from {least} {limit}, but is {found}"
            )
        return int(value)

    def beside(self, name: str) -> Path | None:
        """A file that the header names, though it may have come from another system's folder."""
        name = name.strip('"')
        try:
            if (self.path.parent / name).is_file():
                return note_input(self.path.parent / name)
        except OSError:
            return None
        wanted = typed(PureWindowsPath(name).name).casefold()
        found = [p for p in files_in(self.path.parent) if typed(p.name).casefold() == wanted]
        return note_input(found[0]) if len(found) == 1 else None

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")
