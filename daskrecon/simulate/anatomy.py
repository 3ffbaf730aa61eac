"""The phantoms that come with the package. Sizes are in mm, attenuation per cm."""

import numpy as np

from daskrecon.simulate.phantoms import Ellipsoid, Phantom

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
    inserts = (
        Ellipsoid(
            center=(57 * np.cos(turn), 57 * np.sin(turn), 0),
            radii=(radius,) * 3,
            activity=3 if radius < 12 else -1,
        )
        for turn, radius in zip(
            np.radians(60 * np.arange(6)), (5, 6.5, 8.5, 11, 14, 18.5), strict=True
        )
    )
    return Phantom(
        ellipsoids=(Ellipsoid(radii=(110, 110, ENDLESS), activity=1, mu=water), *inserts)
    )
