"""With more boxes than tubes the maximum is not unique, and EM's start picks one (section 2.2)."""

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench, relative_error


def differs_unseen(gaps: dict[str, dict[str, float]]) -> bool:
    return any(gap["image"] > 0.1 and gap["projection"] < 0.01 for gap in gaps.values())


def run(bench: Bench, scan: dr.Scan, iterations: int) -> None:
    method, size = dr.MLEM(iterations=iterations), len(scan.truth)
    images = _from_three_starts(bench, scan, method)
    coarse = dr.Scan(scan.counts, scan.geometry.replace(size=size // 4))
    brighter = bench.image(scan, method, np.full_like(scan.truth, scan.truth.max()))
    bench.claim(
        "Another start changes the final image by over 10%, and its projection by under 1%",
        "the maximum is not unique",
        differs_unseen,
        _gaps(scan, images),
        {
            "a grid with fewer boxes than tubes": _gaps(
                coarse, _from_three_starts(bench, coarse, method)
            ),
            "two flat starts": _gaps(scan, {"flat": images["flat"], "brighter": brighter}),
        },
    )
    title = f"{iterations} iterations from three starts"
    bench.save(plot_images(images, scan.geometry, "emissions", title), "starts")


def _from_three_starts(bench: Bench, scan: dr.Scan, method: dr.MLEM) -> dict[str, Array]:
    rows, columns = np.indices(scan.geometry.grid.shape)
    level = scan.counts.sum() / rows.size
    starts = {
        "flat": (method, None),
        "back-projection": (method.replace(initial="fbp"), None),
        "checkerboard": (method, level * (0.5 + (rows + columns) % 2)),
    }
    found = bench.each(lambda start: bench.image(scan, *start), starts.values())
    return dict(zip(starts, found, strict=True))


def _gaps(scan: dr.Scan, images: dict[str, Array]) -> dict[str, dict[str, float]]:
    matrix, flat = dr.system_matrix(scan.geometry), images["flat"]
    return {
        name: {
            "image": relative_error(image, flat),
            "projection": relative_error(matrix.forward(image), matrix.forward(flat)),
        }
        for name, image in images.items()
        if name != "flat"
    }
