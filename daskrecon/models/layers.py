"""The arrays that a scan can hold, declared once."""

from typing import Literal, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError


class Layer(NamedTuple):
    space: Literal["sinogram", "image"]
    negatives: Literal["clip", "refuse", "keep"]
    labels: bool = False  # resampled by the nearest voxel

    @property
    def slice_axis(self) -> int:
        return 1 if self.space == "sinogram" else 0


LAYERS = {
    "counts": Layer("sinogram", "clip"),
    "background": Layer("sinogram", "clip"),
    "efficiency": Layer("sinogram", "refuse"),
    "blank": Layer("sinogram", "clip"),
    "dark": Layer("sinogram", "keep"),
    "mu_map": Layer("image", "clip"),
    "anatomy": Layer("image", "keep"),
    "truth": Layer("image", "keep"),
    "start": Layer("image", "keep"),
    "support": Layer("image", "refuse", labels=True),
    "rois": Layer("image", "refuse", labels=True),
}
IMAGES = tuple(name for name, layer in LAYERS.items() if layer.space == "image")


def check_values(name: str, values: Array, index: int, along: str = "slice") -> None:
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        advice = ", and set --efficiency to zero there" if name == "counts" else ""
        raise InputError(
            f"{name} should be finite, but {along} {index} has {len(bad)} NaN or infinite "
            f"values, the first at {tuple(bad[0].tolist())}; replace them{advice}"
        )
    if LAYERS[name].negatives == "refuse" and values.min() < 0:
        raise InputError(
            f"{name} should not be negative, but reaches {values.min():g} in {along} {index}"
        )
