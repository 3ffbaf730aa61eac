"""Noise against resolution, as Yu, Fessler and Ficaro draw it."""

from dataclasses import dataclass
from typing import Any

from daskrecon.arrays import Array
from daskrecon.display import Described


@dataclass(frozen=True, repr=False)
class Tradeoff(Described):
    """What `predict_roi_std` gives for a sweep. Each array has a value for each of the sweep's.

    Attributes
    ----------
    sweep : dict
        The swept option and its values.
    resolution : array
        The in-plane FWHM in mm, in the sense of a method's `resolution`.
    std : dict of arrays
        The deviation of each region's mean.
    """

    sweep: dict[str, list[Any]]
    resolution: Array
    std: dict[str, Array]
    _units: str
    _length: str

    def describe(self) -> dict[str, Any]:
        ((name, values),) = self.sweep.items()
        return {
            f"{name} {value}": f"resolution {self.resolution[at]:.3g} {self._length}; "
            + "; ".join(f"region {region} {std[at]:.4g}" for region, std in self.std.items())
            for at, value in enumerate(values)
        }

    def plot(self) -> Any:
        """A figure of each region's deviation against the resolution."""
        from daskrecon.plots import new_figure

        figure = new_figure(6, 4)
        axes, ((name, values),) = figure.subplots(), self.sweep.items()
        for region, std in self.std.items():
            axes.plot(self.resolution, std, "o-", label=f"region {region}")
        for value, point in zip(values, zip(self.resolution, std, strict=True), strict=True):
            axes.annotate(f"{name} {value}", point, (4, 4), textcoords="offset points", size=8)
        axes.set(xlabel=f"resolution, FWHM ({self._length})", yscale="log")
        axes.set_ylabel(f"deviation of the mean ({self._units})")
        axes.margins(0.12)
        axes.legend()
        return figure
