"""Facts as text for people."""

from typing import Any


def printable(text: object) -> str:
    """`text` with control characters spelled out, since some of it comes from files."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def as_text(facts: dict[str, Any], indent: str = "") -> str:
    facts = {printable(label): value for label, value in facts.items()}
    width = max(map(len, facts), default=0)
    lines = [
        f"{indent}{label if index == 0 else '':<{width}}  {printable(item)}".replace("\n", " ")
        for label, value in facts.items()
        for index, item in enumerate(value if isinstance(value, list) else [value])
    ]
    return "\n".join(lines)


def as_columns(rows: list[dict[str, Any]], names: tuple[str, ...]) -> str:
    cells = [names, *([printable(row[name]).replace("\n", " ") for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def as_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
