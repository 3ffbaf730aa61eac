"""Between blocks and plain lists of matrix entries, such as SciPy's."""

import hashlib
from typing import Any

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.kernels.projection.runs import TILE, Block
from daskrecon.operators.blocks import ENTRY_BYTES, BlockSource, Partition, matrix_key


def pack_block(partition: Partition, view_range: int, band: int, columns: Any) -> Block:
    """A block from its SciPy matrix: the rows of its views by the pixels of its band."""
    views, bins = len(partition.view_ranges[view_range]), partition.bins
    by_pixel = scipy.sparse.csc_array(columns)
    by_pixel.sum_duplicates()
    by_pixel.eliminate_zeros()
    owner = np.repeat(np.arange(by_pixel.shape[1]), np.diff(by_pixel.indptr))
    view, bin_ = np.divmod(by_pixel.indices.astype(np.int64), bins)

    # Pair off each stretch of adjacent bins from its start.
    follows = np.zeros(len(owner), bool)
    follows[1:] = (np.diff(owner) == 0) & (np.diff(view) == 0) & (np.diff(bin_) == 1)
    position = np.arange(len(owner))
    leads = (position - np.maximum.accumulate(np.where(follows, 0, position))) % 2 == 0
    entry = np.cumsum(leads) - 1
    first_bins = np.minimum(bin_[leads], bins - 2)
    weights = np.zeros((len(first_bins), 2), np.float32)
    weights[entry, bin_ - first_bins[entry]] = by_pixel.data

    y, x, tile = (values[owner[leads]] for values in partition.pixels(band))
    keys = (tile * views + view[leads]) * bins + first_bins
    order = np.argsort(keys, kind="stable")
    run_starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    run_segments, run_bins = np.divmod(keys[order][run_starts], bins)
    tiles = partition.bands[band]
    return Block(
        tiles,
        np.searchsorted(run_segments, np.arange(len(tiles) * views + 1)).astype(np.uint32),
        run_bins.astype(np.uint32),
        np.append(run_starts, len(keys)).astype(np.uint32),
        weights[order],
        (y % TILE * TILE + x % TILE)[order].astype(np.uint8),
    )


def to_csr(source: BlockSource, views: Array | None = None) -> Any:
    """The matrix with row `view * bins + bin` and column `y * width + x`."""
    partition = source.partition
    height, breadth = partition.grid.shape
    views = np.arange(partition.views) if views is None else views
    values, rows, columns = [], [], []
    for block, wanted, places in source.pieces(views):
        held = (len(block.segments) - 1) // len(block.tiles)
        row_of_view = np.full(held, -1)
        row_of_view[wanted] = places
        segment = np.repeat(np.arange(len(block.segments) - 1), np.diff(block.segments))
        lengths = np.diff(block.run_starts)
        corner = block.tiles[segment // held].astype(np.int64) @ (breadth, 1)
        pixel = block.pixels.astype(np.int64)
        column = np.repeat(corner, lengths) + pixel // TILE * breadth + pixel % TILE
        row = np.repeat(row_of_view[segment % held] * partition.bins + block.run_bins, lengths)
        entry, tap = np.nonzero((block.weights != 0) & (row >= 0)[:, None])
        values.append(block.weights[entry, tap])
        rows.append(row[entry] + tap)
        columns.append(column[entry])
    shape = len(views) * partition.bins, height * breadth
    index = scipy.sparse.get_index_dtype(maxval=max(*shape, sum(map(len, values))))
    indices = np.concatenate(rows, dtype=index), np.concatenate(columns, dtype=index)
    return scipy.sparse.csr_array((np.concatenate(values), indices), shape)


def _interleaved(matrices: Any, partition: Partition) -> Any:
    """One matrix for each source, as one with the rows (view, source, bin)."""
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) != 1 or len(matrices) * matrices[0].shape[0] != partition.views * partition.bins:
        raise InputError(
            f"{len(matrices)} matrices of shapes {shapes} do not fit the geometry, which has "
            f"{partition.views * partition.bins} rows in all; set its `matrices`"
        )
    rows = np.arange(partition.views * partition.bins).reshape(len(matrices), partition.views, -1)
    return scipy.sparse.vstack(matrices, format="csr")[rows.swapaxes(0, 1).ravel()]


class UserBlocks(BlockSource):
    """The blocks of a SciPy matrix. Columns outside the grid's support are left out."""

    def __init__(self, matrix: Any, partition: Partition) -> None:
        if isinstance(matrix, list | tuple) and all(map(scipy.sparse.issparse, matrix)):
            matrix = _interleaved(matrix, partition)
        if not scipy.sparse.issparse(matrix) or matrix.dtype.kind not in "biuf":
            raise InputError(
                f"the matrix should be a real SciPy sparse one, but is {type(matrix).__name__}; "
                "convert it with scipy.sparse.csr_array"
            )
        height, breadth = partition.grid.shape
        expected = partition.views * partition.bins, height * breadth
        if matrix.shape != expected:
            raise InputError(
                f"the matrix should be {expected} for {partition.views} views of {partition.bins} "
                f"bins and {height} x {breadth} pixels, but is {matrix.shape}; its rows are "
                "view * bins + bin and its columns y * width + x"
            )
        try:
            if hasattr(matrix, "check_format"):
                matrix.copy().check_format(full_check=True)
        except ValueError as error:
            raise InputError(f"the matrix is malformed: {error}") from None
        self._matrix = scipy.sparse.csc_array(matrix, dtype=np.float32, copy=True)
        self._matrix.sum_duplicates()
        if bad := np.count_nonzero(~((self._matrix.data >= 0) & np.isfinite(self._matrix.data))):
            raise InputError(
                f"the matrix should hold chances of detection, but {bad} of its entries are "
                "negative, NaN or infinite"
            )
        self.partition = partition
        content = hashlib.sha256(self._matrix.data)
        for indices in self._matrix.indices, self._matrix.indptr:
            content.update(indices.astype(np.int64))
        self.key = matrix_key(
            "user", partition.grid, content.hexdigest(), partition.views, partition.bins
        )

    @property
    def nbytes(self) -> int:
        return int(ENTRY_BYTES * self._matrix.nnz)

    def block(self, view_range: int, band: int) -> Block:
        views, bins = self.partition.view_ranges[view_range], self.partition.bins
        y, x, _ = self.partition.pixels(band)
        columns = self._matrix[:, y * self.partition.grid.shape[1] + x]
        return pack_block(
            self.partition, view_range, band, columns[views.start * bins : views.stop * bins]
        )
