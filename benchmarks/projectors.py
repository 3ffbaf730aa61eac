"""One MLEM iteration on one core, beside SciPy and ASTRA.

Ours includes the likelihood and its bound; the peers do the bare update. In a full turn we
project each pair of opposite views once, and the peers do not, so half turns are timed too.
"""

import os
import tempfile

import astra
import numpy as np
from threadpoolctl import threadpool_limits
from timing import Row, camera, race, report, seconds, show, stepper

import daskrecon as dr
from daskrecon.operators.strips import StripBlocks
from daskrecon.stores.matrix_cache import CachedBlocks

SLICES = 64
# The peers that go slice by slice take the same time for each, so a few stand for all.
PEER_SLICES = 4


def mlem_step(forward, back, counts, image):
    """`counts` and `image` are lists, of slices or of blocks of them."""
    sensitivity = back(np.ones_like(counts[0]))
    inverse = np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=sensitivity > 0)

    def step():
        for y, x in zip(counts, image, strict=True):
            x *= back(y / (forward(x) + np.float32(1e-9))) * inverse

    return step


def scipy_step(matrix, transposed, counts, width, slices):
    columns = counts[:, :slices].transpose(0, 2, 1).reshape(-1, slices)
    blocks = [np.squeeze(columns[:, at : at + width]).copy() for at in range(0, slices, width)]
    images = [np.ones((matrix.shape[1], *block.shape[1:]), np.float32) for block in blocks]
    return mlem_step(matrix.__matmul__, transposed.__matmul__, blocks, images)


def astra_step(geometry, counts):
    size = geometry.bins
    beam = astra.create_proj_geom("parallel", 1.0, size, np.radians(geometry.angles))
    operator = astra.OpTomo(astra.create_projector("linear", beam, astra.create_vol_geom(size)))
    slices = [counts[:, at].copy() for at in range(PEER_SLICES)]
    images = [np.ones((size, size), np.float32) for _ in slices]
    return mlem_step(operator.FP, operator.BP, slices, images)


def build_and_store(geometry):
    with tempfile.TemporaryDirectory() as folder:
        before = os.environ.copy()
        os.environ["DASKRECON_CACHE"] = folder
        source = CachedBlocks(StripBlocks(geometry))
        took = seconds(lambda: [source.block(*at) for at in np.ndindex(source.partition.shape)])
        os.environ.clear()
        os.environ.update(before)
    return took


def sgemm_rate():
    square = np.ones((2000, 2000), np.float32)
    return 2000**3 / race({"sgemm": lambda: square @ square}, 3)["sgemm"]


def measure(size, views, extent):
    geometry = camera(size, views, extent)
    scan = dr.simulate_scan("torso", geometry, slices=SLICES)
    matrix = dr.system_matrix(geometry).to_csr()
    transposed = matrix.T.tocsr()
    runs = {
        "ours": (stepper(scan, dr.MLEM()), SLICES),
        "single": (stepper(scan.select(32, 33), dr.MLEM()), 1),
        "fly": (stepper(scan.select(16, 48), dr.MLEM(), StripBlocks(geometry)), 32),
        "astra": (astra_step(geometry, scan.counts), PEER_SLICES),
        "scipy": (scipy_step(matrix, transposed, scan.counts, 1, PEER_SLICES), PEER_SLICES),
    }
    for width in 16, 32, 64:
        runs[width] = scipy_step(matrix, transposed, scan.counts, width, width), width
    times = race({name: step for name, (step, _) in runs.items()})
    each = {name: times[name] / runs[name][1] for name in runs}
    each["block"] = min(each[width] for width in (16, 32, 64))
    each["build"] = min(build_and_store(geometry) for _ in range(3))

    name = f"{size}², {views} views over {extent}°"

    def row(what, ours, peer, target):
        return Row(
            f"{name}: {what}", show(each[ours]), show(each[peer]), each[peer] / each[ours], target
        )

    yield row("a slice, beside SciPy CSR slice by slice", "ours", "scipy", 20)
    yield row("beside SciPy CSR on its best block", "ours", "block", 3)
    yield row("beside ASTRA's linear projector", "ours", "astra", 40)
    yield row("on the fly, beside ASTRA", "fly", "astra", 15)
    yield row("a lone slice, beside SciPy", "single", "scipy", 3)
    built = row("building and storing the matrix, in SciPy iterations", "build", "scipy", 40)
    yield built._replace(ratio=1 / built.ratio, at_most=True)
    if extent == 180:
        rate, dense = 2 * matrix.nnz / each["ours"], sgemm_rate()
        label = f"{name}: multiply-adds a second, beside dense sgemm"
        yield Row(label, f"{rate / 1e9:.3g} G", f"{dense / 1e9:.3g} G", rate / dense, 0.5)


def rows():
    with threadpool_limits(1):
        for extent in 360, 180:
            yield from measure(128, 120, extent)
            yield from measure(256, 180, extent)


if __name__ == "__main__":
    report(rows())
