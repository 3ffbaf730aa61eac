"""The time-of-flight projector: strips across the line, times a Gaussian along it.

A pixel is shared between the two nearest *knots* along the line, and one small matrix takes the
knots to the time bins. So the cost does not grow with the number of time bins.
"""

import math

import numpy as np
import scipy

from daskrecon.arrays import Array, aligned_zeros, plain
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.kernels.blur import add_mixed
from daskrecon.operators.gaussian import blur_axis, taps_of_fwhm
from daskrecon.operators.layered import LayeredOperator
from daskrecon.scanners.tof.geometry import TimeOfFlight

_KNOTS_A_SIGMA = 3
_NEGLIGIBLE = 1e-6


class TofOperator(LayeredOperator):
    def __init__(self, geometry: TimeOfFlight) -> None:
        grid = geometry.grid
        sigma = math.sqrt((geometry.along_fwhm / FWHM_PER_SIGMA) ** 2 + grid.pixel_area / 12)
        self._step = sigma / _KNOTS_A_SIGMA
        self._half = math.ceil(grid.reach / self._step) + 1
        knots = np.arange(-self._half, self._half + 1) * self._step
        # Sharing between two knots adds a variance of step² / 6 on average.
        rest = math.sqrt(sigma**2 - self._step**2 / 6)
        shares = np.diff(scipy.special.ndtr((geometry.time_edges[:, None] - knots) / rest), axis=0)
        shares[shares < _NEGLIGIBLE] = 0
        self._timing = plain(shares / shares.sum(axis=0))
        self._across = taps_of_fwhm(geometry.across_fwhm, geometry.sampling)
        super().__init__(geometry, len(knots), len(self._across) // 2)

    def _place(self, view: int, towards: Array) -> tuple[Array, Array]:
        places = towards / self._step + self._half
        knots = np.floor(places)
        return knots.astype(np.int32), places - knots

    def _detect(self, stack: Array, lanes: int) -> Array:
        timed = aligned_zeros((len(self._timing), *stack.shape[1:]))
        add_mixed(stack.reshape(len(stack), -1), self._timing, timed.reshape(len(timed), -1))
        return blur_axis(timed, 1, self._across).swapaxes(0, 1)

    def _undetect(self, view: Array, lanes: int, stack: Array) -> None:
        timed = blur_axis(view.swapaxes(0, 1), 1, self._across)
        add_mixed(
            timed.reshape(len(timed), -1), plain(self._timing.T), stack.reshape(len(stack), -1)
        )
