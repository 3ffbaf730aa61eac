"""Filtered back projection of a fan, and Feldkamp, Davis and Kress's of a cone."""

import math

import numpy as np
import scipy

from daskrecon.arrays import Array, crop_lanes, plain
from daskrecon.kernels.projection.converging import INVERSE_SQUARE
from daskrecon.operators.ramp_filter import FilterName, ramp_response, shares_of_turn
from daskrecon.scanners.converging.geometry import Converging
from daskrecon.scanners.converging.projector import Sweep, path_gain, slants

# Degrees: a wider gap between views is no part of the orbit; and the least taper at its ends.
_WIDEST_GAP, _LEAST_TAPER = 45, 5


def filtered_back(
    geometry: Converging, views: Array, sinogram: Array, window: FilterName, cutoff: float
) -> Array:
    """What `views` add to the image that projects to `sinogram` (view, bin, lane)."""
    (focus,), behind = geometry.all_foci, geometry.source_distance - geometry.distances[0]
    # The filter's tails matter wherever the grid is, even beyond the detector's ends.
    angle = math.asin(min(geometry.grid.reach / behind, 0.95))
    reach = focus.away * (angle if geometry.is_curved else math.tan(angle)) / geometry.bin_size + 2
    before = max(0, math.ceil(reach - geometry.axis_bin))
    bins = before + max(geometry.bins, math.ceil(geometry.axis_bin + reach) + 1)
    widened = geometry.model_copy(
        update={"bins": bins, "center": geometry.axis_bin + before, "size": geometry.grid.shape}
        | ({"psf": None} if "psf" in dict(geometry) else {})
    )
    length = scipy.fft.next_fast_len(bins + geometry.bins, real=True)
    response = _response(geometry, length, window, cutoff)[:, None]
    u, v = slants(geometry, focus)
    scale = (
        path_gain(geometry) * geometry.attenuation_length * focus.away / behind / geometry.bin_size
    )
    cosines, redundancy = plain(scale / np.sqrt(1 + u**2 + v**2)), plain(line_shares(geometry))
    sweep = Sweep(widened, geometry.extent.slices if geometry.extent else sinogram.shape[-1])
    image, planes = sweep.new_image(), sweep.planes(focus)
    on_detector = sweep.on_detector(focus, planes)[0]
    for view, values in zip(views.tolist(), sinogram, strict=True):
        spectra = scipy.fft.rfft(values * cosines * redundancy[view, :, None], length, axis=0)
        spectra *= response
        rows = scipy.fft.irfft(spectra, length, axis=0, overwrite_x=True)
        on_detector[:before], on_detector[before:] = rows[length - before :], rows[: bins - before]
        sweep.place(view, focus, INVERSE_SQUARE, behind**2)
        sweep.project(image, focus, planes, "mean")
    return crop_lanes(image, sweep.lanes)


def _response(geometry: Converging, length: int, window: FilterName, cutoff: float) -> Array:
    response = ramp_response(length, window, cutoff)
    if not geometry.is_curved:
        return response
    lags = np.fft.fftfreq(length, 1 / length) * geometry.bin_size / geometry.source_distance
    stretched = np.fft.irfft(response, length) / np.sinc(np.clip(lags / np.pi, -0.95, 0.95)) ** 2
    return plain(np.fft.rfft(stretched).real)


def line_shares(geometry: Converging) -> Array:
    """(view, bin): the radians that each stands for. A line that is measured twice is shared
    smoothly between the two, which covers whole turns, short scans and offset detectors."""
    angles, fan = np.array(geometry.angles), np.degrees(geometry.fan_angles)
    spans, turn = shares_of_turn(angles, 360), np.sort(angles % 360)
    gaps = np.diff(turn, append=turn[0] + 360)
    own, other = np.ones((2, len(angles), len(fan)))
    if gaps.max() > min(_WIDEST_GAP, 3 * np.sort(gaps)[-2:][0]) and len(gaps) > 1:
        step = np.sort(gaps)[-2]
        start, length = turn[(gaps.argmax() + 1) % len(turn)] - step / 2, 360 - gaps.max() + step
        spans, width = np.minimum(spans, np.radians(step)), max(np.ptp(fan), _LEAST_TAPER)
        own, other = (
            _taper((each - start) % 360, length, width)
            for each in (angles[:, None] + 0 * fan, angles[:, None] + 180 - 2 * fan)
        )
    half = geometry.bin_size / geometry.source_distance * 90 / np.pi
    near, far = sorted([half - fan[0], fan[-1] + half])
    if far > 1.25 * near:
        own, other = (
            weight * _taper(side * fan - fan[0] + half, near + far, 2 * max(near, half))
            for weight, side in ((own, 1), (other, -1))
        )
    return np.asarray(spans[:, None] * own / (own + other))


def _taper(places: Array, length: float, width: float) -> Array:
    return np.sin(np.pi / 2 * np.clip(np.minimum(places, length - places) / width, 0, 1)) ** 2
