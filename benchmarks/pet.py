"""The ring and time of flight on one core, beside NumPy and SciPy."""

import dask
import numpy as np
import scipy.fft
import scipy.sparse
from threadpoolctl import threadpool_limits
from timing import Row, race, report, show, stepper

import daskrecon as dr
from daskrecon.operators import sparse

REPLICATES, ITERATIONS = 256, 32
# The loop takes the same time for each replicate, so a few stand for all.
PEER_REPLICATES = 8


def ring():
    scan = dr.simulate_scan("head", counts=1e7, noise=False)
    matrix = dr.system_matrix(scan.geometry).to_csr()
    transposed, rng = matrix.T.tocsr(), np.random.default_rng(0)

    def loop():
        images = []
        for _ in range(PEER_REPLICATES):
            counts = rng.poisson(scan.counts.ravel()).astype(np.float32)
            image = np.ones(matrix.shape[1], np.float32)
            for _ in range(ITERATIONS):
                image *= transposed @ (counts / (matrix @ image + np.float32(1e-9)))
            images.append(image)
        return np.std(images, axis=0)

    method = dr.MLEM(iterations=ITERATIONS)
    times = race(
        {
            "ours": lambda: dr.replicate(scan, method, replicates=REPLICATES, progress=False),
            "loop": loop,
        },
        3,
    )
    theirs = times["loop"] * REPLICATES / PEER_REPLICATES
    label = f"{REPLICATES} replicates of the ring experiment, beside a SciPy CSR loop"
    yield Row(label, show(times["ours"]), show(theirs), theirs / times["ours"], 12)

    for lanes in 1, 4, 16:
        slab = dr.simulate_scan("head", noise=False, slices=lanes)
        usual, steps = sparse.MOST_FOLDED_LANES, {}
        for name, limit in ("folded", lanes), ("whole", 0):

            def step(limit=limit, inner=stepper(slab, method)):  # noqa: B008
                sparse.MOST_FOLDED_LANES = limit
                inner()

            steps[name] = step
        times, sparse.MOST_FOLDED_LANES = race(steps, 9), usual
        label = f"ring, {lanes} in a slab: an eighth of the matrix, beside the whole"
        yield Row(
            label, show(times["folded"]), show(times["whole"]), times["whole"] / times["folded"]
        )


def by_fft(geometry):
    """Forward and back: a CSR matrix deals the pixels onto each view's grid, and FFTs blur it."""
    grid, fine = geometry.grid, 2
    step, length = geometry.time_bin_size / fine, fine * geometry.time_bins
    strips = (
        dr.system_matrix(
            dr.ParallelBeam(angles=geometry.angles, bins=geometry.bins, bin_size=geometry.bin_size)
        )
        .to_csr()
        .tocoo()
    )
    angles, (y, x) = (
        np.radians(geometry.angles)[strips.row // geometry.bins],
        np.divmod(strips.col, grid.shape[1]),
    )
    places = -(grid.x[x] * np.sin(angles) + grid.y[y] * np.cos(angles)) / step + (length - 1) / 2
    below = np.floor(places)
    values = np.concatenate([strips.data * (1 + below - places), strips.data * (places - below)])
    rows = np.concatenate([strips.row * length + below, strips.row * length + below + 1])
    shape = strips.shape[0] * length, strips.shape[1]
    matrix = scipy.sparse.csr_array(
        (values.astype(np.float32), (rows.astype(np.int32), np.tile(strips.col, 2))), shape
    )
    transposed, padded = (
        matrix.T.tocsr(),
        (scipy.fft.next_fast_len(geometry.bins + 8), scipy.fft.next_fast_len(length + 12)),
    )
    across = np.fft.fftfreq(padded[0], geometry.bin_size)[:, None] * geometry.across_fwhm
    along = np.fft.rfftfreq(padded[1], step) * geometry.along_fwhm
    response = np.exp(-2 * (np.pi / 2.35482) ** 2 * (across**2 + along**2)).astype(np.float32)[
        ..., None
    ]

    def blur(planes):
        spectra = scipy.fft.rfft2(planes, padded, axes=(1, 2)) * response
        return scipy.fft.irfft2(spectra, padded, axes=(1, 2))[:, : geometry.bins, :length]

    def forward(images):
        planes = blur((matrix @ images).reshape(-1, geometry.bins, length, images.shape[1]))
        return planes[:, :, ::2] + planes[:, :, 1::2]

    return (
        forward,
        lambda timed: (
            transposed @ blur(np.repeat(timed, fine, axis=2)).reshape(-1, timed.shape[-1])
        ),
    )


def time_of_flight():
    one = dr.simulate_scan("time-of-flight", slices=1, background=0.01)
    scan = dr.Scan(
        np.repeat(one.counts, 32, axis=1), one.geometry, background=one.layers["background"]
    )
    forward, back = by_fft(scan.geometry)
    ours = dr.system_matrix(scan.geometry).forward(one.truth)[:, 0]
    assert np.linalg.norm(forward(one.truth.reshape(-1, 1))[..., 0] - ours) < 0.02 * np.linalg.norm(
        ours
    )
    counts, images = (
        np.moveaxis(scan.counts, 1, -1).copy(),
        np.ones((one.truth.size, 32), np.float32),
    )
    background, views = np.float32(one.layers["background"].item()), len(counts)

    def theirs():
        images[:] *= back(counts / (forward(images) + background)) / views

    times = race({"ours": stepper(scan, dr.MLEM()), "theirs": theirs})
    label = "time-of-flight EM, an iteration on 32 slices, beside CSR and FFT"
    yield Row(label, show(times["ours"]), show(times["theirs"]), times["theirs"] / times["ours"], 5)


def rows():
    with threadpool_limits(1), dask.config.set(num_workers=1):
        yield from ring()
        yield from time_of_flight()


if __name__ == "__main__":
    report(rows())
