"""Phantoms that are sums of ellipsoids."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.geometry.base import Geometry
from daskrecon.specs import FromArray, Positive, Spec


class Ellipsoid(Spec):
    """Its values add to those of the ellipsoids that it overlaps.

    Parameters
    ----------
    center, radii : (x, y, z)
        In mm. z is 0 in the middle of the volume and grows with the slice.
    activity : float
        A concentration, in any unit.
    mu : float
        Attenuation per cm.
    angle : float
        Degrees that it is turned in the slice, from the x axis towards the y axis.
    """

    center: Annotated[tuple[float, float, float], FromArray] = (0.0, 0.0, 0.0)
    radii: Annotated[tuple[Positive, Positive, Positive], FromArray]
    activity: float = 0.0
    mu: float = 0.0
    angle: float = 0.0

    def section(self, z: float) -> float:
        """The squared size of its cut at `z`, relative to the widest; negative if there is none."""
        return 1 - ((z - self.center[2]) / self.radii[2]) ** 2

    def to_unit_circle(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Vectors in the frame where its widest cut is the unit circle."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return (x * cos + y * sin) / self.radii[0], (y * cos - x * sin) / self.radii[1]

    def crossing(self, rays: tuple[Array, ...], z: float) -> tuple[Array, Array]:
        """Where rays (x, y, unit dx, unit dy) enter and leave it; equal if they miss."""
        x, y = self.to_unit_circle(rays[0] - self.center[0], rays[1] - self.center[1])
        dx, dy = self.to_unit_circle(rays[2], rays[3])
        speed = dx * dx + dy * dy
        half = np.sqrt(np.maximum(self.section(z) * speed - (x * dy - y * dx) ** 2, 0)) / speed
        middle = -(x * dx + y * dy) / speed
        return middle - half, middle + half

    def crossing_in_space(self, points: Array, ways: Array) -> tuple[Array, Array]:
        """As `crossing`, for points and unit directions (..., 3)."""
        start, way = (
            np.stack(
                [*self.to_unit_circle(each[..., 0], each[..., 1]), each[..., 2] / self.radii[2]], -1
            )
            for each in (points - self.center, ways)
        )
        speed = (way * way).sum(axis=-1)
        half = np.sqrt(np.maximum(speed - (np.cross(start, way) ** 2).sum(axis=-1), 0)) / speed
        middle = -(start * way).sum(axis=-1) / speed
        return middle - half, middle + half


class Phantom(Spec):
    """A sum of ellipsoids. Each slice is the cut through its middle."""

    ellipsoids: tuple[Ellipsoid, ...]

    def at(self, x: Array, y: Array, z: float, what: str = "activity") -> Array:
        """The activity or the mu on the lattice of these rising `x` and `y`."""
        total = np.zeros((len(y), len(x)), np.float32)
        for shape in self.ellipsoids:
            value = getattr(shape, what)
            if value and (section := shape.section(z)) > 0:
                reach = max(shape.radii[:2]) * np.sqrt(section) * np.array([-1, 1])
                columns = slice(*np.searchsorted(x, shape.center[0] + reach))
                rows = slice(*np.searchsorted(y, shape.center[1] + reach))
                across, down = x[columns] - shape.center[0], y[rows, None] - shape.center[1]
                u, v = shape.to_unit_circle(plain(across), plain(down))
                total[rows, columns] += np.float32(value) * (u * u + v * v <= section)
        return np.maximum(total, 0)

    def volume(
        self, geometry: Geometry, slices: int = 1, what: str = "activity", fine: int = 4
    ) -> Array:
        """(slice, y, x): the mean `activity` or `mu` of `fine` x `fine` points in each pixel."""
        grid, within = geometry.grid, (np.arange(fine) + 0.5) / fine - 0.5
        y = (grid.y[:, None] + within * grid.spacing[0]).ravel()
        x = (grid.x[:, None] + within * grid.spacing[1]).ravel()
        volume = np.empty((slices, *grid.shape), np.float32)
        for index, z in enumerate(slice_centers(geometry, slices)):
            rows = self.at(x, y, z, what).reshape(grid.shape[0], fine, -1).mean(axis=1)
            volume[index] = rows.reshape(*grid.shape, fine).mean(axis=2) * grid.support
        return volume

    def integrals(self, rays: tuple[Array, ...], z: float, what: str) -> Array:
        """The line integrals of `activity` or `mu` along rays, with lengths in mm."""
        total = np.zeros(np.broadcast_shapes(*(part.shape for part in rays)))
        for shape in self.ellipsoids:
            if getattr(shape, what) and shape.section(z) > 0:
                enter, leave = shape.crossing(rays, z)
                total += getattr(shape, what) * (leave - enter)
        return np.maximum(total, 0)

    def attenuated_integrals(self, rays: tuple[Array, ...], z: float, per: float) -> Array:
        """The activity that gets out along rays that point at the camera; mu is `per` length."""
        present = [shape for shape in self.ellipsoids if shape.section(z) > 0]
        if not present:
            return self.integrals(rays, z, "activity")
        return escaping(present, [shape.crossing(rays, z) for shape in present], per)


def escaping(
    shapes: Sequence[Ellipsoid], crossings: Sequence[tuple[Array, Array]], per: float
) -> Array:
    # Between two crossings both values are constant, so each stretch has a closed form.
    places = np.stack([end for ends in crossings for end in ends], axis=-1)
    order = np.argsort(-places, axis=-1)
    jumps = np.array([[-s.activity, s.activity, -s.mu, s.mu] for s in shapes])
    activity = np.cumsum(jumps[:, :2].ravel()[order], axis=-1)[..., :-1]
    mu = np.cumsum(jumps[:, 2:].ravel()[order], axis=-1)[..., :-1] / per
    lengths = -np.diff(np.take_along_axis(places, order, axis=-1), axis=-1)
    depths = mu * lengths
    thick = np.abs(depths) > 1e-9
    leaving = np.where(thick, -np.expm1(-depths) / np.where(thick, depths, 1), 1)
    ahead = np.exp(depths - np.cumsum(depths, axis=-1))
    return np.asarray(np.maximum((activity * lengths * leaving * ahead).sum(axis=-1), 0))


def slice_centers(geometry: Geometry, slices: int) -> Array:
    return (np.arange(slices) - (slices - 1) / 2) * geometry.voxel_size[0]
