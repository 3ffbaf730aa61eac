"""The phantoms that come with the package. Sizes are in mm, attenuation per cm."""

import numpy as np

from daskrecon.phantoms.ellipsoids import Ellipsoid, Phantom

ENDLESS = 1e6


def torso(water: float = 0.15) -> Phantom:
    """A chest with a heart, a liver and two small lesions; the patient's left is at +x."""
    lung = {"activity": -0.7, "mu": -0.7 * water}
    return Phantom(
        ellipsoids=(
            Ellipsoid(radii=(165, 115, 400), activity=1, mu=water),
            Ellipsoid(center=(-82, -4, -38), radii=(48, 68, 70), angle=12, **lung),
            Ellipsoid(center=(100, 14, -38), radii=(36, 60, 70), angle=-10, **lung),
            Ellipsoid(center=(0, 78, 0), radii=(17, 19, 400), activity=-0.4, mu=0.7 * water),
            Ellipsoid(center=(18, -36, 0), radii=(42, 33, 38), angle=-35, activity=4),
            Ellipsoid(center=(18, -36, 0), radii=(29, 20, 27), angle=-35, activity=-3.8),
            Ellipsoid(center=(-58, -4, 78), radii=(78, 66, 42), activity=1.8),
            Ellipsoid(center=(-86, 16, 0), radii=(9, 9, 9), activity=4),
            Ellipsoid(center=(42, 56, 0), radii=(12, 12, 12), activity=3),
        )
    )


def spheres(water: float = 0.15) -> Phantom:
    """A cylinder of water with four hot and two cold spheres in its middle slice."""
    turns, radii = np.radians(60 * np.arange(6)), (5, 6.5, 8.5, 11, 14, 18.5)
    inserts = (
        Ellipsoid(
            center=(57 * np.cos(turn), 57 * np.sin(turn), 0),
            radii=(radius,) * 3,
            activity=3 if radius < 12 else -1,
        )
        for turn, radius in zip(turns, radii, strict=True)
    )
    return Phantom(ellipsoids=(_column(0, 0, 110, 110, activity=1, mu=water), *inserts))


def _column(x: float, y: float, a: float, b: float, **values: float) -> Ellipsoid:
    return Ellipsoid(center=(x, y, 0), radii=(a, b, ENDLESS), **values)


def head(radius: float = 100.0) -> Phantom:
    """Eight ellipses after Vardi, Shepp and Kaufman: a skull of 0.1, and a brain of 0.3 to 2."""
    table = (
        (0, 0, 0.69, 0.92, 0, 0.1),
        (0, 0.0184, 0.6224, 0.834, 0, 0.9),
        (0.22, 0, 0.11, 0.31, 18, -0.7),
        (-0.22, 0, 0.16, 0.41, -18, -0.7),
        (0, -0.48, 0.16, 0.19, 0, 0.5),
        (0, 0.14, 0.046, 0.046, 0, 1.0),
        (-0.08, 0.605, 0.07, 0.04, 0, 1.0),
        (0.40, 0.42, 0.05, 0.11, 30, 0.7),
    )
    columns = []
    for *sizes, angle, value in table:
        x, y, a, b = (size * radius for size in sizes)
        columns.append(_column(x, y, a, b, angle=angle, activity=value, mu=0.096 * (value == 0.1)))
    return Phantom(ellipsoids=tuple(columns))


def heart_and_liver() -> Phantom:
    """After Snyder and Miller: body 1, liver 3, and a heart wall of 6 around blood of 2."""
    return Phantom(
        ellipsoids=(
            _column(0, 0, 145, 105, activity=1, mu=0.096),
            _column(-68, 12, 55, 68, angle=15, activity=2),
            _column(48, -18, 46, 38, angle=-35, activity=5),
            _column(48, -18, 31, 23, angle=-35, activity=-4),
        )
    )


def thorax(water: float = 0.15) -> Phantom:
    """After Yu, Fessler and Ficaro: soft tissue, two lungs with the heart between, and bones."""
    lung, bone = {"mu": -0.7 * water}, {"mu": 0.6 * water}
    return Phantom(
        ellipsoids=(
            _column(0, 0, 190, 130, mu=water),
            _column(-95, -2, 52, 84, angle=10, **lung),
            _column(108, 4, 44, 78, angle=-10, **lung),
            _column(10, -28, 46, 42, mu=0.05 * water),
            _column(0, 86, 19, 21, **bone),
            _column(0, -112, 20, 7, **bone),
        )
    )
