"""Cone beams beside RTK's CPU code, and fan beams beside ASTRA's, on the same cores.

The cone runs on all cores, from arrays in memory to an array. RTK has Joseph's forward projector,
its voxel-based back projector, which is the faster of its two, and FDK. The fan runs on one core.
"""

import concurrent.futures
import os
import sys

import numpy as np
from timing import Row, race, report, show

import daskrecon as dr
from daskrecon.arrays import sinogram_to_lanes, volume_from_lanes, volume_to_lanes
from daskrecon.scanners.converging.projector import ConvergingOperator, FanOperator, path_gain

SIDE, VIEWS, FOCUS, AXIS = 256, 180, 1500.0, 500.0
ANGLES = np.arange(VIEWS) * 360 / VIEWS
LENGTHS = {"bins": SIDE, "bin_size": 1.5, "source_distance": FOCUS, "detector_distance": AXIS}
BODY = dr.Phantom(
    ellipsoids=[
        dr.Ellipsoid(center=(8, -5, 0), radii=(105, 85, 100), mu=0.2),
        dr.Ellipsoid(center=(40, 20, 35), radii=(25, 20, 22), mu=0.3),
    ]
)


def _apart(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


def _rtk_image(values, spacing):
    import itk

    image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([-(length - 1) / 2 * spacing for length in values.shape[::-1]])
    return image


def cone():
    import itk
    from itk import RTK

    geometry, cores = dr.ConeBeam(angles=ANGLES, rows=SIDE, **LENGTHS), os.cpu_count()
    volume, kind = BODY.volume(geometry, SIDE, "mu", 1) / 10, itk.Image[itk.F, 3]
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in ANGLES:
        orbit.AddProjection(FOCUS - AXIS, FOCUS, angle)

    def theirs(made, target, source):
        """Its axis is y, and its arrays are (z, y, x)."""
        made.SetGeometry(orbit)
        made.SetInput(0, _rtk_image(*target))
        made.SetInput(1, _rtk_image(*source))
        made.Update()
        return itk.array_from_image(made.GetOutput())

    blocks = [
        ConvergingOperator(geometry).restrict(each)
        for each in np.array_split(np.arange(VIEWS), cores)
    ]
    gain = np.float32(10 * path_gain(geometry))

    def forward():
        with concurrent.futures.ThreadPoolExecutor(cores) as pool:
            lanes = volume_to_lanes(volume)
            return np.concatenate(list(pool.map(lambda block: block.forward(lanes), blocks))) * gain

    def back():
        with concurrent.futures.ThreadPoolExecutor(cores) as pool:
            parts = pool.map(
                lambda block: block.back(sinogram_to_lanes(lines[block.views])), blocks
            )
            return volume_from_lanes(sum(parts))

    lines, turned = np.ascontiguousarray(forward().swapaxes(1, 2)), volume.swapaxes(0, 1)
    scan = dr.Scan(lines, geometry, kind="line-integrals")
    races = {
        "forward": (
            lambda: forward().swapaxes(1, 2),
            lambda: theirs(
                RTK.JosephForwardProjectionImageFilter[kind, kind].New(),
                (0 * lines, 1.5),
                (turned, 1.0),
            ),
        ),
        "back": (
            back,
            lambda: theirs(
                RTK.BackProjectionImageFilter[kind, kind].New(), (0 * volume, 1.0), (lines, 1.5)
            ).swapaxes(0, 1),
        ),
        "FDK": (
            lambda: dr.reconstruct(scan, "fbp", check=False, progress=False).image / 10,
            lambda: theirs(
                RTK.FDKConeBeamReconstructionFilter[kind].New(), (0 * volume, 1.0), (lines, 1.5)
            ).swapaxes(0, 1),
        ),
    }
    for name, (ours, other) in races.items():
        took, one, two = race({"ours": ours, "theirs": other}, 1), ours(), other()
        if name != "forward":
            one, two = (each[16:-16, geometry.grid.support] for each in (one, two))
        apart = _apart(one * (two.sum() / one.sum() if name == "back" else 1), two)
        label = f"cone, {SIDE}³ and {VIEWS} views, {name}, beside RTK (they differ by {apart:.1%})"
        yield Row(label, *map(show, took.values()), took["theirs"] / took["ours"], 4)


def fan(slices=32):
    import astra

    geometry = dr.FanBeam(angles=ANGLES, **LENGTHS)
    volume, operator = BODY.volume(geometry, slices, "mu", 1), FanOperator(geometry)
    lines = astra.create_proj_geom("fanflat", 1.5, SIDE, np.radians(ANGLES), FOCUS - AXIS, AXIS)
    grid = astra.create_vol_geom(SIDE, SIDE)
    # Its quickest for fans, with thin lines.
    peer = astra.OpTomo(astra.create_projector("line_fanflat", lines, grid))

    def ours():
        operator.back(sinogram := operator.forward(volume_to_lanes(volume)))
        return np.moveaxis(sinogram, -1, 0) * 10 * path_gain(geometry)

    def theirs():
        sinograms = [peer.FP(each) for each in volume]
        for each in sinograms:
            peer.BP(each)
        return np.array(sinograms)

    took, apart = race({"ours": ours, "theirs": theirs}, 2), _apart(ours(), theirs())
    label = f"fan, {slices} x {SIDE}², forward and back, beside ASTRA (they differ by {apart:.1%})"
    yield Row(label, *map(show, took.values()), took["theirs"] / took["ours"], 30)


def rows(names=("cone", "fan")):
    for name in names:
        yield from globals()[name]()


if __name__ == "__main__":
    report(rows(sys.argv[1:] or ("cone", "fan")))
