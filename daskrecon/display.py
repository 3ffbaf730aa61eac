"""How scans, plans and results show themselves in a terminal and in a notebook."""

import html
from typing import Any

from daskrecon.text import as_text, printable


def _as_html(value: Any) -> str:
    lines = value if isinstance(value, list) else [value]
    return "<br>".join(html.escape(printable(line)) for line in lines)


class Described:
    """Shows the facts that `describe` gives."""

    def describe(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{as_text(self.describe(), '  ')}"

    def _repr_html_(self) -> str:
        cell = "style='text-align:left'"
        rows = "".join(
            f"<tr><th {cell}>{html.escape(printable(label))}</th>"
            f"<td {cell}>{_as_html(value)}</td></tr>"
            for label, value in self.describe().items()
        )
        return f"<table><caption {cell}><b>{type(self).__name__}</b></caption>{rows}</table>"
