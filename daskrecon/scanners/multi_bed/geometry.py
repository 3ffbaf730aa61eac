"""Scans that see parts of one long volume, with their views one after the other."""

import itertools
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import Extent, Geometry, Side
from daskrecon.specs import FromArray, NonNegative, Positive, Spec


def _of_its_class(geometry: Any) -> Any:
    from daskrecon.scanners import geometry_from_json

    return geometry_from_json(geometry) if isinstance(geometry, dict) else geometry


class Part(Spec):
    geometry: Annotated[SerializeAsAny[Geometry], BeforeValidator(_of_its_class)]
    label: str
    first_slice: NonNegative  # where its slice 0 lies in the volume
    peak: int = 0
    # Water's attenuation in the map, and the factors at this part's energy below and above that.
    attenuation: Annotated[tuple[Positive, Positive, Positive], FromArray] | None = None

    def at_its_energy(self, mu: Array) -> Array:
        if self.attenuation is None:
            return mu
        water, soft, bone = map(np.float32, self.attenuation)
        return soft * np.minimum(mu, water) + bone * np.maximum(mu - water, 0)


class MultiBedGeometry(Geometry):
    """That of several bed positions or photopeaks, as `open_scan` joins them."""

    name: Literal["joint"] = "joint"
    parts: Annotated[tuple[Part, ...], Field(min_length=1)]
    rows: Side

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.slice_size not in (None, own := self._first.voxel_size[0]):
            raise ValueError(f"joined scans keep their slices of {own:g}; leave out slice_size")
        return self

    @property
    def _first(self) -> Geometry:
        return self.parts[0].geometry

    @property
    def emission_units(self) -> str:  # type: ignore[override]
        return self._first.emission_units

    @property
    def voxels_hold_totals(self) -> bool:  # type: ignore[override]
        return self._first.voxels_hold_totals

    @property
    def is_pet(self) -> bool:
        return self._first.is_pet

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return (self.part_views[-1].stop, *self._first.sinogram_shape[1:])

    @property
    def sampling(self) -> float:
        return self._first.sampling

    @property
    def field_of_view(self) -> float:
        return self._first.field_of_view

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        return (self._first.voxel_size[0], *self.grid.spacing)

    @property
    def part_slices(self) -> int:
        return extent.slices if (extent := self._first.extent) else self.rows

    @property
    def extent(self) -> Extent:
        last = max(part.first_slice for part in self.parts)
        return Extent(self.rows, self.part_slices + round(last))

    @property
    def part_views(self) -> list[range]:
        counts = (part.geometry.sinogram_shape[0] for part in self.parts)
        return [range(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(counts)])]

    def describe(self) -> dict[str, Any]:
        parts = [
            f"{part.label}: {len(views)} views, from slice {part.first_slice:.4g}"
            for part, views in zip(self.parts, self.part_views, strict=True)
        ]
        return super().describe() | {"parts": parts}
