"""The check of a 3-D PET scan: its direct planes as a parallel beam, and then its signs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from daskrecon.arrays import Array, cut, divide, plain, sinogram_from_lanes, sinogram_to_lanes
from daskrecon.checks.finding import Finding
from daskrecon.checks.pair_counts import power_of_pairs
from daskrecon.checks.signs import View, reversed_signs
from daskrecon.data.sampling import findings_of
from daskrecon.data.scan import Scan
from daskrecon.lazy.arrays import computed, part_of
from daskrecon.lazy.regions import windowed
from daskrecon.models.layers import LAYERS, check_values
from daskrecon.operators.ramp_filter import filtered_back
from daskrecon.phantoms.ellipsoids import slice_centers
from daskrecon.plans.loading import load_views
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.lines import mean_ends
from daskrecon.scanners.cylinder.projector import CylinderOperator
from daskrecon.scanners.cylinder.scanner import CylinderScanner
from daskrecon.scanners.parallel.geometry import ParallelBeam

LOOKED_FOR = "the signs of the segments and the time bins; in the direct planes, "
# Lines between rings that are no further apart stay within a slice or two.
_DIRECT = 3
# The pooled copy has no more bins than this, and the image that predicts the signs no more pixels.
_MOST_BINS, _MOST_PIXELS = 96, 48
# A store is read by whole views. Beyond so many bytes some are left out, down to so many views.
_MOST_BYTES, _LEAST_VIEWS = 1 << 29, 32
_READ_AT_ONCE = 1 << 24
# For the signs: as many views as hold these bytes, within these limits.
_SIGN_BYTES, _SIGN_VIEWS = 1 << 26, (3, 48)
# A ring's angles are built in, so no flag mends these.
_OF_THE_LAYOUT = {"angles", "order", "motion"}
_MISFIT = Finding(
    "angles",
    "the direct planes do not fit together; see whether the views, the bins, their arc correction "
    "and the order of the file's axes are as described, and whether --efficiency is missing",
)
_LACKS_PAIRS = (
    "from plane to plane the counts follow the number of ring pairs, which the efficiency lacks; "
    "it is the bin's whole factor, so multiply it by the geometry's pair_counts()"
)
_ONE_LINE = (
    "from plane to plane the counts do not follow the number of ring pairs, as if each bin were "
    "one line or were normalized already; pass --efficiency 1"
)
# Of the counts, a share that is as good as none.
_EMPTY = 0.02


def cylinder_findings(scan: Scan, direct: Scan) -> list[Finding]:
    geometry = scan.geometry.pet_3d
    if miscounted := _miscounted_pairs(scan, geometry, direct):
        return miscounted
    # In half a turn, attenuation and scatter can pass for an axis, which a ring cannot have wrong.
    found = [each for each in findings_of([direct]) if each.cause != "axis"]
    if any(each.cause in _OF_THE_LAYOUT for each in found):
        return [_MISFIT]
    found = [each for each in found if each.cause != "detector" or _fills_the_bins(scan, geometry)]
    found = [_reworded(each, direct, _sampled_views(scan).step) for each in found]
    found += _beyond_the_slices(geometry, direct)
    return found + reversed_signs(geometry, _views_to_compare(scan, geometry, direct))


def _miscounted_pairs(scan: Scan, geometry: DetectorCylinder, direct: Scan) -> list[Finding]:
    rows, planes = _direct_rows(geometry)
    own = geometry.row_table.plane[rows] == planes[:, None]
    pairs = own @ geometry.real_pairs()[1][rows] / own.sum(axis=1)
    counts, efficiency, background = (
        direct.layers[name].sum(axis=(0, 2), dtype=float)
        for name in ("counts", "efficiency", "background")
    )
    power = power_of_pairs(counts, efficiency, background, pairs)
    if power > 0 and "efficiency" in scan.layers:
        return [Finding("pairs", _LACKS_PAIRS)]
    return [Finding("pairs", _ONE_LINE)] * (power < 0)


def _fills_the_bins(scan: Scan, geometry: DetectorCylinder) -> bool:
    """An object may touch the pooled copy's outermost bin, and yet not the scan's."""
    views = _sampled_views(scan)
    net = np.zeros(geometry.bins)
    for view in views[:: math.ceil(len(views) / _LEAST_VIEWS)]:
        counts, _, background = _sinograms(scan, range(view, view + 1), _direct_rows(geometry)[0])
        net += (counts - background).reshape(geometry.bins, -1).sum(axis=1)
    return bool(net[[0, -1]].max() > _EMPTY * net.mean())


def _beyond_the_slices(geometry: DetectorCylinder, direct: Scan) -> list[Finding]:
    depth, slices = geometry.voxel_size[0], geometry.extent.slices
    net = (direct.layers["counts"] - direct.layers["background"]).sum(axis=(0, 2), dtype=float)
    depths = slice_centers(direct.geometry, len(net))
    beyond = net[np.abs(depths) > (slices + 0.5) * depth / 2].sum()
    if beyond <= max(_EMPTY * net.sum(), 5 * np.sqrt(direct.layers["counts"].sum())):
        return []
    message = (
        f"{beyond / net.sum():.0%} of the direct planes' counts lie beyond the {slices} slices, "
        "and are drawn into the end ones; leave slices out of the geometry"
    )
    return [Finding("grid", message)]


def _reworded(finding: Finding, direct: Scan, stride: int) -> Finding:
    """It speaks of the pooled copy."""
    cause, message = finding
    if cause in ("column", "detector"):
        message = f"with the bins pooled to {direct.counts.shape[-1]}, {message}"
    elif cause in ("view", "head") and stride > 1:
        message = f"with one view in {stride} read and numbered, {message}"
    elif cause == "rows":
        planes = message.partition(":")[0].replace("row", "direct plane")
        message = (
            f"{planes}: no counts in any view, right beside planes that have their full share; "
            "leave their rows out with an --efficiency that is zero there"
        )
    return Finding(cause, message)


def _sampled_views(scan: Scan) -> range:
    counts = scan.layers["counts"]
    stride = min(math.ceil(4 * counts.size / _MOST_BYTES), len(counts) // _LEAST_VIEWS)
    return range(0, len(counts), max(1, stride))


def _sinograms(scan: Scan, views: range, rows: range) -> tuple[Array, Array, Array]:
    """The counts, the efficiency and the background, (view, bin, [time,] row)."""
    geometry, layers = scan.geometry, {}
    for name, values in scan.layers.items():
        if LAYERS[name].space == "sinogram":
            values = windowed(values)
            layers[name] = part_of(values, 1, rows) if values.shape[1] > 1 else values
    with np.errstate(over="ignore"):
        found = load_views(scan.holding(layers), views)
    for name, values in found.items():
        check_values(name, values, views.start, "the block from view")
    own = CylinderScanner(geometry).pairs(np.array(views), counted="efficiency" not in found)
    efficiency = own[..., rows.start : rows.stop] * found.get("efficiency", np.float32(1))
    live, background = efficiency > 0, found.get("background", np.float32(0))
    return found["counts"] * live, efficiency, background * live


def _direct_rows(geometry: DetectorCylinder) -> tuple[range, Array]:
    """And their planes, in the order of the slices."""
    table = geometry.row_table
    steepness = np.abs(geometry.ring_differences).max(axis=1)[table.segment]
    chosen = np.flatnonzero(steepness <= max(_DIRECT, steepness.min()))
    rows = range(chosen[0], chosen[-1] + 1)
    return rows, np.unique(table.plane[rows])[:: geometry.ring_direction]


def direct_planes(scan: Scan) -> Scan:
    """The nearly direct rows added into their planes, without time, and pooled to equal bins."""
    geometry = scan.geometry.pet_3d
    views, (rows, planes) = _sampled_views(scan), _direct_rows(geometry)
    along = plain(geometry.row_table.plane[rows][:, None] == planes)
    beam, across = _as_parallel(geometry, views, planes)
    parts, view_bytes = [], 4 * len(rows) * math.prod(geometry.sinogram_shape[1:])
    for run in cut(0, len(views), max(1, _READ_AT_ONCE // view_bytes)):
        counts, efficiency, background = _sinograms(scan, views[run.start : run.stop], rows)
        shape = counts.shape
        layers = [np.broadcast_to(each, shape) for each in (counts, efficiency, background)]
        if geometry.time_bins:
            layers = [each.sum(axis=2) for each in layers]
            layers[1] /= geometry.time_bins
        parts.append([sinogram_from_lanes(across @ (each @ along)) for each in layers])
    counts, efficiency, background = map(np.concatenate, zip(*parts, strict=True))
    direct = Scan(
        counts, beam, efficiency=efficiency, background=background, origin=scan.facts.origin
    )
    if "mu_map" not in scan.layers:
        return direct
    mu_map = computed(scan.layers["mu_map"])
    nearest = slice_centers(beam, len(planes)) / geometry.voxel_size[0] + (len(mu_map) - 1) / 2
    return direct.with_layers(mu_map=mu_map[np.rint(nearest).clip(0, len(mu_map) - 1).astype(int)])


def _as_parallel(
    geometry: DetectorCylinder, views: range, planes: Array
) -> tuple[ParallelBeam, Array]:
    """Also gives each old bin's shares, (new bin, old bin)."""
    first, second = np.moveaxis(mean_ends(geometry)[views], -1, 0)
    handedness = np.linalg.det(geometry.to_image[:2, :2])
    normals = (second - first) / np.abs(second - first) * -1j * handedness
    places = (first * normals.conj()).real.mean(axis=0)
    middles = (places[1:] + places[:-1]) / 2
    old = np.concatenate([[2 * places[0] - middles[0]], middles, [2 * places[-1] - middles[-1]]])
    # At least in pairs, which undoes the interleaving.
    count = max(2, min(_MOST_BINS, geometry.bins // 2))
    new, size = np.linspace(old[0], old[-1], count + 1, retstep=True)
    overlaps = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    length = np.ptp(planes) * geometry.ring_depths[-1] / max(1, geometry.rings - 1)
    beam = ParallelBeam(
        angles=360 - np.degrees(np.unwrap(np.angle(normals.mean(axis=1)))),
        bins=count,
        bin_size=size,
        center=-old[0] / size - 0.5,
        size=geometry.grid.shape,
        pixel_size=geometry.grid.spacing,
        slice_size=length / (len(planes) - 1) if length else geometry.voxel_size[0],
        circle=geometry.circle,
        modality="pet",
    )
    return beam, plain(np.maximum(overlaps, 0) / np.diff(old))


def _views_to_compare(scan: Scan, geometry: DetectorCylinder, direct: Scan) -> Iterator[View]:
    beam: Any = direct.geometry
    layers = direct.layers
    side = min(2 * geometry.grid.reach, geometry.field_of_view)
    pixel = min(side / _MOST_PIXELS, geometry.along_fwhm or math.inf)
    grid = {"size": math.ceil(side / pixel), "pixel_size": pixel, "circle": True}
    rates = sinogram_to_lanes(divide(layers["counts"] - layers["background"], layers["efficiency"]))
    image = filtered_back(beam.replace(**grid), np.arange(len(rates)), rates, "hann", 0.7)
    image *= np.float32(beam.sampling / pixel**2)
    slices = {"slices": direct.slices, "slice_size": beam.slice_size, "psf_fwhm": 0}
    operator, counts = CylinderOperator(geometry.replace(**grid | slices)), scan.layers["counts"]
    wanted = min(len(counts), np.clip(_SIGN_BYTES * len(counts) // (4 * counts.size), *_SIGN_VIEWS))
    for view in (np.arange(wanted) * len(counts) // wanted).tolist():
        found, efficiency, background = _sinograms(scan, range(view, view + 1), range(scan.rows))
        predicted = operator.restrict(np.array([view])).forward(image)
        yield View(divide(found - background, efficiency)[0], efficiency[0], predicted[0])
