"""Line plots for the studies."""

from typing import Any, TypeAlias

from daskrecon.plots import new_figure

Panels: TypeAlias = dict[str, dict[str, Any]]


def line_panels(panels: Panels, columns: int = 3, **axes: Any) -> Any:
    """Each panel has lines {label: (x, y) or (x, y, format)}. A list in `axes` goes by panel."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = new_figure(5 * columns, 3.8 * rows)
    for index, (title, lines) in enumerate(panels.items()):
        panel = figure.add_subplot(rows, columns, index + 1)
        for label, line in lines.items():
            panel.plot(*line, label=label, linewidth=1.2, markersize=4)
        own = {
            name: value[index] if isinstance(value, list) else value for name, value in axes.items()
        }
        panel.set(title=title, **own)
        # On a short log axis the minor ticks' labels run into one another.
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        if len(lines) > 1:
            panel.legend(fontsize="small")
    return figure
