"""The `key := value` lines of an Interfile header."""

import math
import re
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.io.formats.text import decode

LARGEST_HEADER = 4 << 20
_SEPARATOR = re.compile(r":[ \t]*=")
_END = "endofinterfile"


def normalized(text: str) -> str:
    return re.sub(r"[\s_!]", "", text).lower()


def is_interfile(head: bytes) -> bool:
    lines = (normalized(line) for line in decode(head, partial=True).splitlines())
    return next((line for line in lines if line and line[0] != ";"), "").startswith("interfile:=")


class Header:
    """Keys repeat for each head and energy window, so all their values are kept, in order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            content = file.read(LARGEST_HEADER + 1)
        text = decode(content.split(b"\x1a")[0], partial=True)
        self.entries: list[tuple[str, str]] = []
        for line in re.sub(r"\\[ \t]*(\r\n|\r|\n)", "", text).splitlines():
            key, *value = _SEPARATOR.split(line.split(";")[0], maxsplit=1)
            if normalized(key) == _END:
                return
            if value and value[0].strip():
                self.entries.append((normalized(key), value[0].strip()))
        if len(content) > LARGEST_HEADER and b"\x1a" not in content:
            raise InputError(
                f"{path} has a header of over {LARGEST_HEADER} bytes, which is too long"
            )

    def all(self, *keys: str) -> list[str]:
        wanted = {normalized(key) for key in keys}
        return [value for key, value in self.entries if key in wanted]

    def text(self, *keys: str) -> str | None:
        """The value of a key that may be repeated, but not with another value."""
        values = self.all(*keys)
        if len({normalized(value) for value in values}) > 1:
            raise self.error(f"'{keys[0]}' should have one value, but has {values!s:.80}")
        return values[0] if values else None

    def choice(self, key: str, allowed: tuple[str, ...]) -> str:
        """One of `allowed`; the first is the default."""
        value = self.text(key) or allowed[0]
        for option in allowed:
            if normalized(option) == normalized(value):
                return option
        raise self.error(f"'{key}' should be one of {', '.join(allowed)}, but is {value!r:.40}")

    def numbers(self, *keys: str) -> list[float]:
        value = self.text(*keys)
        if value is None:
            return []
        try:
            numbers = [float(part) for part in re.split(r"\s*,\s*|\s+", value.strip("{} \t"))]
        except ValueError:
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise self.error(f"'{keys[0]}' should hold numbers, but is {value!r:.40}")
        return numbers

    def number(self, *keys: str) -> float | None:
        numbers = self.numbers(*keys)
        if len(numbers) > 1:
            raise self.error(
                f"'{keys[0]}' should be one number, with a point for decimals, but is "
                f"{self.text(*keys)!r:.40}"
            )
        return numbers[0] if numbers else None

    def whole(self, *keys: str, default: int | None = None, least: int = 1) -> int:
        value = self.number(*keys)
        if value is None and default is not None:
            return default
        if value is None or not value.is_integer() or value < least:
            found = "missing" if value is None else f"{value:g}"
            raise self.error(
                f"'{keys[0]}' should be a whole number from {least} up, but is {found}"
            )
        return int(value)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")
