"""The system matrix as users see it."""

import math
from typing import Any

import dask
import numpy as np

from daskrecon.arrays import (
    Array,
    plain,
    sinogram_from_lanes,
    sinogram_to_lanes,
    volume_from_lanes,
    volume_to_lanes,
)
from daskrecon.cluster.resources import process_limit
from daskrecon.data.scan import Scan
from daskrecon.data.shapes import fit_counts, fit_image
from daskrecon.display import Described
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.jobs.autograd import TorchProjector
from daskrecon.jobs.steps.matrix_storing import open_matrix, store_matrix
from daskrecon.lazy.arrays import as_array, computed
from daskrecon.lazy.dask_array import da, is_dask
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource, NoBlocks
from daskrecon.plans.held_blocks import HeldBlocks
from daskrecon.plans.memory import MATRIX_SHARE
from daskrecon.plans.options import Running
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.base import Method
from daskrecon.stores.location import Location
from daskrecon.stores.matrix_cache import CachedBlocks
from daskrecon.text import as_size

_FAN_IN = 4


class SystemMatrix(Described):
    """The expected counts of an emission image, and the exact adjoint. See `system_matrix`."""

    def __init__(self, geometry: Geometry, given: BlockSource | None, is_users: bool) -> None:
        self.geometry, self._given, self._is_users = geometry, given, is_users
        source = given or scanner_of(geometry).blocks()
        if given is not None:
            source = HeldBlocks(given)
        elif source.nbytes <= MATRIX_SHARE * process_limit():
            source = HeldBlocks(CachedBlocks(source))
        self._source = source

    @property
    def is_users(self) -> bool:
        """Internal: whether the entries are the user's own, and not the geometry's."""
        return self._is_users

    @property
    def shape(self) -> tuple[int, int]:
        """The bins and the pixels of one slice, or of the volume where rows are not slices."""
        geometry, (rows, slices) = self.geometry, self.geometry.extent or (1, 1)
        return rows * math.prod(geometry.sinogram_shape), slices * math.prod(geometry.grid.shape)

    def forward(self, volume: Any, *, mu_map: Any = None) -> Any:
        """(slice, y, x) to (view, slice, bin), or one slice of each; lazy for a dask array.

        `mu_map` is per cm, on the grid.
        """
        volume, grid = as_array(volume, "the volume"), self.geometry.grid.shape
        if (extent := self.geometry.extent) and volume.shape != (extent.slices, *grid):
            raise InputError(f"the volume should be {extent.slices, *grid}, but is {volume.shape}")
        if volume.ndim not in (2, 3) or volume.shape[-2:] != grid:
            raise InputError(
                f"the volume should be (slice, *{grid}) or {grid}, but is {volume.shape}"
            )
        slices = volume[None] if volume.ndim == 2 else volume
        mu = self._mu(mu_map, len(slices))
        if is_dask(slices):
            sinogram = self._lazy_forward(slices, mu)
        else:
            sinogram = _forward(slices, self._views(), self, None if mu is None else computed(mu))
        return sinogram[:, 0] if volume.ndim == 2 else sinogram

    def back(self, sinogram: Any, *, mu_map: Any = None) -> Any:
        """The adjoint of `forward`."""
        values, flat = fit_counts(as_array(sinogram, "the sinogram"), self.geometry)
        extent = self.geometry.extent
        mu = self._mu(mu_map, extent.slices if extent else values.shape[1])
        if is_dask(values):
            volume = self._lazy_back(values, mu)
        else:
            volume = _back(values, self._views(), self, None if mu is None else computed(mu))[0]
        return volume[0] if flat else volume

    def to_csr(self) -> Any:
        """A SciPy matrix of `shape`, from the flattened image to the flattened counts."""
        return scanner_of(self.geometry).entries(self._source)

    def as_linear_operator(self) -> Any:
        """A SciPy LinearOperator on flattened slices; the columns of a matrix run as lanes."""
        from scipy.sparse.linalg import LinearOperator

        if extent := self.geometry.extent:
            image, (views, *rest) = self.geometry.grid.shape, self.geometry.sinogram_shape
            return LinearOperator(
                self.shape,
                lambda values: self.forward(values.reshape(-1, *image)).ravel(),
                lambda values: self.back(values.reshape(views, extent.rows, *rest)).ravel(),
                dtype=np.float32,
            )
        geometry = self.geometry.uncoupled()
        operator, _ = scanner_of(geometry).emission(self._source, None)

        def apply(function: Any, shape: tuple[int, ...]) -> Any:
            def on_columns(columns: Array) -> Array:
                lanes = plain(columns).reshape(*shape, -1)
                return np.asarray(function(lanes)).reshape(-1, lanes.shape[-1])

            return on_columns

        forward = apply(operator.forward, geometry.grid.shape)
        back = apply(operator.back, geometry.sinogram_shape)
        return LinearOperator(self.shape, forward, back, forward, np.float32, back)

    def as_torch(self, *, mu_map: Any = None) -> TorchProjector:
        """`forward` as a differentiable function of tensors, with any batch axes in front; its
        `back` is the adjoint. It runs on the CPU, and independent slices of a batch are lanes."""
        self._refuse_unused(self.geometry, mu_map is not None)
        mu = None if mu_map is None else computed(as_array(mu_map, "mu_map"))
        return TorchProjector(self, mu)

    def describe(self) -> dict[str, Any]:
        size = {"shape": f"{self.shape[0]} x {self.shape[1]}", "size": as_size(self._source.nbytes)}
        return size | self.geometry.describe()

    def source_for(self, scan: Scan, method: Method) -> BlockSource | None:
        """Internal: the blocks that a job should use in place of its geometry's own."""
        scanner = scanner_of(scan.geometry)
        if self._is_users:
            fits = scanner.partition() == self._source.partition
            fits &= scan.geometry.extent == self.geometry.extent
        else:
            fits = scanner.blocks().key == self._source.key
        if not fits:
            raise InputError(
                "the matrix was made for another geometry than the scan's; make it with "
                "system_matrix(scan.geometry)"
            )
        self._refuse_unused(scan.geometry, "mu_map" in scan.layers)
        if self._is_users and not method.reuses_matrix:
            warn(f"{method.name} inverts the geometry by formula, and makes no use of your matrix")
        return self._given

    def _refuse_unused(self, geometry: Geometry, attenuated: bool) -> None:
        if self._is_users and not scanner_of(geometry).uses_blocks(attenuated):
            raise InputError(
                "SPECT attenuation and blur cannot be added to your own matrix; put them into it"
            )

    def _views(self) -> Array:
        return np.arange(self.geometry.sinogram_shape[0])

    def _mu(self, mu_map: Any, slices: int) -> Any:
        self._refuse_unused(self.geometry, mu_map is not None)
        if mu_map is None:
            return None
        full = (slices, *self.geometry.grid.shape)
        return np.broadcast_to(fit_image(as_array(mu_map, "mu_map"), "mu_map", full), full)

    def _operator(self, views: Array, mu: Array | None) -> tuple[Operator, Any]:
        lanes = None if mu is None else volume_to_lanes(mu)
        return scanner_of(self.geometry).emission(self._source, lanes, views)

    def _graph_inputs(self, slabs: Any, mu: Any) -> tuple[Any, tuple[Any, ...]]:
        """The slabs, and the arguments of `da.blockwise` that both directions share."""
        slabs = -1 if self.geometry.couples_slices else tuple(filter(None, slabs))
        chunks = tuple(map(len, self._source.partition.view_ranges))
        views = da.from_array(self._views(), (chunks,))
        maps = (None, None) if mu is None else (da.asarray(mu).rechunk((slabs, -1, -1)), "syx")
        return slabs, (views, "v", dask.delayed(self, traverse=False), None, *maps)

    def _lazy_forward(self, volume: "da.Array", mu: Any) -> Any:
        slabs, shared = self._graph_inputs(volume.chunks[0], mu)
        rest = dict(zip("bt", self.geometry.sinogram_shape[1:], strict=False))
        axes = "vs" + "".join(rest)
        if extent := self.geometry.extent:
            axes, rest = axes.replace("s", "r"), rest | {"r": extent.rows}
        return da.blockwise(
            _forward, axes, volume.rechunk((slabs, -1, -1)), "syx", *shared,
            new_axes=rest, concatenate=True, token="forward-project",
            meta=np.empty((0,) * len(axes), np.float32),
        )  # fmt: skip

    def _lazy_back(self, sinogram: "da.Array", mu: Any) -> Any:
        slabs, shared = self._graph_inputs(sinogram.chunks[1], mu)
        chunks = (shared[0].chunks[0], slabs, *[-1] * (sinogram.ndim - 2))
        axes, image = "vsbt", dict(zip("yx", self.geometry.grid.shape, strict=True))
        if extent := self.geometry.extent:
            axes, image = "vrbt", image | {"s": extent.slices}
        parts = da.blockwise(
            _back, "vsyx", sinogram.rechunk(chunks), axes[: sinogram.ndim], *shared,
            new_axes=image if mu is None else None,
            adjust_chunks={"v": 1}, concatenate=True, token="back-project",
            meta=np.empty((0,) * 4, np.float32),
        )  # fmt: skip
        return parts.sum(axis=0, split_every=_FAN_IN)


def _forward(volume: Array, views: Array, matrix: SystemMatrix, mu: Array | None) -> Array:
    operator, factors = matrix._operator(views, mu)
    sinogram = operator.forward(volume_to_lanes(volume))
    return sinogram_from_lanes(sinogram if factors is None else sinogram * factors)


def _back(sinogram: Array, views: Array, matrix: SystemMatrix, mu: Array | None) -> Array:
    operator, factors = matrix._operator(views, mu)
    lanes = sinogram_to_lanes(sinogram)
    return volume_from_lanes(operator.back(lanes if factors is None else lanes * factors))[None]


def system_matrix(
    geometry: Geometry | None = None, *, store: Any = None, weights: Any = None, **options: Any
) -> SystemMatrix:
    """The system matrix of a geometry.

    Parameters
    ----------
    geometry : Geometry, optional
        Leave it out to open a `store`.
    store : path or URL, optional
        Keep the blocks in this zarr store; one that already holds them is reused. Without it
        they go to each machine's cache, or are computed on the fly if they are too large.
    weights : SciPy sparse matrix, optional
        Your own entries, with row ``view * bins + bin`` and column ``y * nx + x``; or those
        of a whole volume, for a `CustomGeometry` with `rows` and `slices`.
    **options
        `client`, `workers`, `scheduler` and `overwrite`, as for `reconstruct`.
    """
    running = Running(**options)
    if geometry is None and store is not None and weights is None:
        return SystemMatrix(*open_matrix(Location.of(store)))
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"the geometry should be one such as ParallelBeam, but is {type(geometry).__name__}; "
            "your own matrix goes in weights=, with a CustomGeometry"
        )
    scanner = scanner_of(geometry)
    given = None if weights is None else scanner.user_blocks(weights)
    if store is None:
        return SystemMatrix(geometry, given, given is not None)
    if given is None and isinstance(scanner.blocks(), NoBlocks):
        raise InputError(f"a {geometry.name} projects without a matrix; leave out store")
    location = Location.of(store)
    store_matrix(location, geometry, given or scanner.blocks(), given is not None, running)
    return SystemMatrix(geometry, *open_matrix(location)[1:])
