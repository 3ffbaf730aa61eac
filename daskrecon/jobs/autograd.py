"""The projector as a PyTorch function. Nothing else imports torch."""

import functools
import itertools
import math
import weakref
from typing import Any

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry

# The kernels are float32. Up to this many voxels, float64 goes through the entries themselves.
_MOST_PROBED = 4096
_OPERATOR = "daskrecon::project"
# An operator's arguments cannot be objects, so it finds its projector by a number.
_projectors = weakref.WeakValueDictionary[int, "TorchProjector"]()
_keys = itertools.count()


@functools.cache
def _linear() -> Any:
    try:
        import torch
    except ImportError:
        raise InputError('this needs PyTorch: pip install "daskrecon[torch]"') from None

    def project(values: Any, key: int, is_back: bool) -> Any:
        given, projector = values.detach().cpu(), _projectors[key]
        apply = projector._back if is_back else projector._forward
        found = apply((given if given.dtype == torch.float64 else given.float()).numpy())
        return torch.from_numpy(found).to(values.device, values.dtype)

    class Linear(torch.autograd.Function):
        """The transforms of torch.func and forward mode, which an operator cannot declare."""

        @staticmethod
        def forward(values: Any, key: int, is_back: bool) -> Any:
            return torch.ops.daskrecon.project(values, key, is_back)

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
            _, ctx.key, ctx.is_back = inputs
            ctx.projector = _projectors[ctx.key]  # lives as long as the graph

        @staticmethod
        def vmap(info: Any, axes: Any, values: Any, *which: Any) -> Any:
            return torch.stack([applied(each, *which) for each in values.unbind(axes[0])]), 0

        @staticmethod
        def backward(ctx: Any, *slopes: Any) -> Any:
            return applied(slopes[0], ctx.key, not ctx.is_back), None, None

        @staticmethod
        def jvp(ctx: Any, *tangents: Any) -> Any:
            return applied(tangents[0], ctx.key, ctx.is_back)

    def applied(values: Any, key: int, is_back: bool) -> Any:
        if not torch.is_tensor(values) or not values.is_floating_point():
            kind = values.dtype if torch.is_tensor(values) else type(values).__name__
            raise InputError(
                f"expected a tensor of floats, but got {kind}; use torch.as_tensor(..., "
                "dtype=torch.float32)"
            )
        # The batches of is_grads_batched and vectorize hide their graph from a Function.
        is_hidden = torch._C._functorch.is_legacy_batchedtensor(values)
        return (Linear.forward if is_hidden else Linear.apply)(values, key, is_back)

    # As an operator, it is looped over such batches, and traced instead of taken for a constant.
    torch.library.define(_OPERATOR, "(Tensor values, int key, bool is_back) -> Tensor")
    torch.library.impl(_OPERATOR, "default", project)
    torch.library.register_autograd(_OPERATOR, Linear.backward, setup_context=Linear.setup_context)
    return applied


class TorchProjector:
    """Call it to project (..., slice, y, x) to (..., view, slice, bin), or one (y, x) alone."""

    def __init__(self, matrix: Any, mu_map: Array | None) -> None:
        self._matrix, self._mu, self._apply = matrix, mu_map, _linear()
        geometry: Geometry = matrix.geometry
        self._grid, self._sinogram = geometry.grid.shape, geometry.sinogram_shape
        self._extent, self._is_coupled = geometry.extent, geometry.couples_slices
        self._entries = functools.cache(self._probed)
        self._key = next(_keys)
        _projectors[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return TorchProjector, (self._matrix, self._mu)

    def __call__(self, volume: Any) -> Any:
        return self._apply(volume, self._key, False)

    def back(self, sinogram: Any) -> Any:
        """The adjoint, which is differentiable too."""
        return self._apply(sinogram, self._key, True)

    def _forward(self, volume: Array) -> Array:
        if volume.shape[-2:] != self._grid or not volume.size:
            raise InputError(
                f"the volume should be (..., slice, *{self._grid}), but is {volume.shape}"
            )
        if volume.ndim == 2:
            return self._forward(volume[None])[:, 0]
        batch = volume.reshape(-1, *volume.shape[-3:])
        if self._is_exact(batch, slices := batch.shape[1]):
            flat = batch.reshape(len(batch), -1) @ self._entries(slices).T
            found = flat.reshape(len(batch), self._sinogram[0], -1, *self._sinogram[1:])
        else:
            found = self._project(batch)
        return np.ascontiguousarray(found.reshape(*volume.shape[:-3], *found.shape[1:]))

    def _back(self, sinogram: Array) -> Array:
        (views, *rest), axes = self._sinogram, len(self._sinogram) + 1
        if sinogram.shape == self._sinogram:
            return np.asarray(self._back(sinogram[:, None])[0])
        own = sinogram.shape[-axes:]
        if len(own) < axes or (own[0], *own[2:]) != self._sinogram or not sinogram.size:
            raise InputError(
                f"the sinogram should be (..., {views}, slice, *{rest}), but is {sinogram.shape}"
            )
        batch, slices = sinogram.reshape(-1, *own), self._extent.slices if self._extent else own[1]
        if self._is_exact(batch, slices):
            found = batch.reshape(len(batch), -1) @ self._entries(slices)
        elif self._is_coupled:
            found = np.stack([self._matrix.back(each, mu_map=self._mu) for each in batch])
        else:
            lanes = np.moveaxis(batch, 0, 1).reshape(views, -1, *rest)
            found = self._matrix.back(lanes, mu_map=self._tiled(len(batch), slices))
        return np.ascontiguousarray(found.reshape(*sinogram.shape[:-axes], slices, *self._grid))

    def _project(self, batch: Array) -> Array:
        if self._is_coupled:
            return np.stack([self._matrix.forward(each, mu_map=self._mu) for each in batch])
        count, slices = batch.shape[:2]
        lanes = self._matrix.forward(
            batch.reshape(-1, *self._grid), mu_map=self._tiled(count, slices)
        )
        return np.moveaxis(lanes.reshape(len(lanes), count, slices, *self._sinogram[1:]), 1, 0)

    def _tiled(self, count: int, slices: int) -> Array | None:
        if self._mu is None or self._mu.shape[:-2] in ((), (1,)):
            return self._mu
        if len(self._mu) != slices:
            raise InputError(f"mu_map has {len(self._mu)} slices, but the volume has {slices}")
        return np.tile(self._mu, (count, 1, 1))

    def _is_exact(self, batch: Array, slices: int) -> bool:
        return batch.dtype == np.float64 and slices * math.prod(self._grid) <= _MOST_PROBED

    def _probed(self, slices: int) -> Any:
        voxels = slices * math.prod(self._grid)
        units = (
            np.eye(min(64, voxels - at), voxels, at, np.float32) for at in range(0, voxels, 64)
        )
        rows = (
            self._project(each.reshape(-1, slices, *self._grid)).reshape(len(each), -1)
            for each in units
        )
        transposed = scipy.sparse.vstack([scipy.sparse.csr_array(each) for each in rows])
        return transposed.T.astype(np.float64)
