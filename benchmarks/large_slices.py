"""The Fourier projector on one core: FBP beside Algotom, and both directions beside ASTRA's CPU
code. Then the default method on a public synchrotron scan, beside the matrix with subsets."""

import os
import sys
from pathlib import Path

import dask
import numpy as np
from timing import Row, race, report, seconds, show

import daskrecon as dr
from daskrecon.arrays import volume_to_lanes
from daskrecon.operators.fourier import FourierOperator

QUIET = {"check": False, "progress": False}


def disc(bins, views, slices):
    geometry = dr.ParallelBeam(angles=np.linspace(0, 180, views, endpoint=False), bins=bins)
    y, x = np.mgrid[-1 : 1 : bins * 1j, -1 : 1 : bins * 1j]
    image = np.clip(40 * (0.7 - np.hypot(y, x - 0.1)), 0, 1).astype(np.float32)
    return geometry, np.stack([image] * slices)


def fbp():
    from algotom.rec.reconstruction import dfi_reconstruction
    from threadpoolctl import threadpool_limits

    geometry, (image,) = disc(1024, 750, 1)
    sinogram = FourierOperator(geometry).forward(image[..., None])[..., 0]
    angles = np.radians(geometry.angles)

    def ours():
        return dr.reconstruct(dr.Scan(sinogram, geometry, kind="line-integrals"), **QUIET).image

    def theirs():
        return dfi_reconstruction(sinogram, 511.5, angles, apply_log=False, ncore=1)

    with threadpool_limits(1), dask.config.set(num_workers=1):
        took = race({"ours": ours, "theirs": theirs}, 3)
    errors = [np.linalg.norm(each() - image) / np.linalg.norm(image) for each in (ours, theirs)]
    label = "FBP, 1,024 bins and 750 views, beside Algotom (errors {:.1%}, {:.1%})".format(*errors)
    yield Row(label, *map(show, took.values()), took["theirs"] / took["ours"], 6)


def projections():
    import astra

    geometry, volume = disc(2048, 1500, 2)
    operator, found = FourierOperator(geometry), []
    lines = astra.create_proj_geom("parallel", 1, 2048, np.radians(geometry.angles))
    peer = astra.OpTomo(astra.create_projector("linear", lines, astra.create_vol_geom(2048, 2048)))

    def ours():
        operator.back(sinogram := operator.forward(volume_to_lanes(volume)))
        return sinogram[..., 0]

    def theirs():
        for image in volume:
            found.append(peer.FP(image))
            peer.BP(found[-1])

    our_time, their_time = race({"": ours}, 3)[""], seconds(theirs)
    apart = np.linalg.norm(ours() - found[0]) / np.linalg.norm(found[0])
    label = f"Both ways, 2 x 2,048² and 1,500 views, beside ASTRA (they differ by {apart:.2%})"
    yield Row(label, show(our_time), show(their_time), their_time / our_time, 100)


def tooth():
    if not (folder := os.environ.get("DASKRECON_SCANS")):
        return
    scan = dr.open_scan(Path(folder, "xray-tooth", "tooth.h5"), center="auto")
    methods = {"ours": dr.OSSPS(), "matrix": dr.OSSPS(subsets=16)}
    took = race({n: lambda m=m: dr.reconstruct(scan, m, **QUIET) for n, m in methods.items()}, 1)
    label = "The tooth with all defaults, beside the matrix and 16 subsets"
    yield Row(label, *map(show, took.values()), took["matrix"] / took["ours"], 4)


def rows(names=("fbp", "projections", "tooth")):
    for name in names:
        yield from globals()[name]()


if __name__ == "__main__":
    report(rows(*[sys.argv[1:]] * bool(sys.argv[1:])))
