"""Whether a dataset's values are there. HDF5 gives zeros, and no error, for those that are not."""

import contextlib
import importlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import parsing
from daskrecon.files.limits import check_shape
from daskrecon.stores.input_files import note_input

# HDF5's own limit on a chain of links.
_MOST_LINKS = 16


class NeverWrittenError(InputError):
    """The dataset is a placeholder."""


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers the detectors' compressors
    # Locks fail on many cluster file systems, and nothing here writes.
    with parsing(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        yield file


def check_stored(dataset: Any, where: str, frames: Sequence[int] | None) -> None:
    """`frames` are the indices on the first axis that will be read; None is all."""
    if dataset.is_virtual:
        _check_sources(dataset, where, frames)
    else:
        _check_written(dataset, where, frames)


def _check_written(dataset: Any, where: str, frames: Sequence[int] | None) -> None:
    import h5py

    own = note_input(Path(dataset.file.filename))
    if dataset.chunks:
        # A chunk is decoded whole, however little of it is asked for.
        check_shape(own, dataset.chunks, at_once=True)
        _check_chunks(dataset, where, frames)
    elif not dataset.external and dataset.id.get_storage_size() == 0:
        raise NeverWrittenError(f"{where} was created, but never written")
    for name, *_ in dataset.external or ():
        if not any(note_input(each).is_file() for each in (Path(name), own.parent / name)):
            raise InputError(f"{where} draws on {name}, which is missing; copy it along")
    layout = dataset.id.get_create_plist()
    filters = [layout.get_filter(at)[0] for at in range(layout.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        raise InputError(f"{where} needs a compression plugin; pip install hdf5plugin")


def _check_chunks(dataset: Any, where: str, frames: Sequence[int] | None) -> None:
    counts = [-(-n // m) for n, m in zip(dataset.shape, dataset.chunks, strict=True)]
    stored, wanted = dataset.id.get_num_chunks(), math.prod(counts)
    if stored >= wanted:
        return
    if stored == 0:
        raise NeverWrittenError(f"{where} was created, but never written")
    if frames is not None and hasattr(dataset.id, "chunk_iter"):
        depth, starts = dataset.chunks[0], list[int]()
        dataset.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset[0] // depth))
        written = np.bincount(starts, minlength=counts[0])
        if (written[np.asarray(frames) // depth] == wanted // counts[0]).all():
            return
    raise InputError(
        f"{where} should have {wanted} chunks, but only {stored} were written; the scan was cut "
        "short, so save the part that is there"
    )


def _check_sources(dataset: Any, where: str, frames: Sequence[int] | None) -> None:
    own, length = Path(dataset.file.filename), (dataset.shape or (1,))[0]
    wanted, covered = np.full(length, frames is None), np.zeros(length, bool)
    wanted[list(frames or ())] = True
    drawn: dict[tuple[str, str], int] = {}
    for each in dataset.virtual_sources():
        span, values = _mapped(each.vspace)
        covered[span] = True
        if wanted[span].any():
            key = each.file_name, each.dset_name
            drawn[key] = drawn.get(key, 0) + values * bool(wanted[span].all())
    for (name, inner), values in drawn.items():
        places = [own] if name == "." else [own.parent / name, own.parent / Path(name).name]
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"{where} draws on {name}, which is missing; copy it along")
        with opened(note_input(found)) as file:
            if (source := file.get(inner)) is None:
                raise InputError(f"{where} draws on {inner} in {name}, which is not there")
            # Of a source that is used in part, the rest need not be there.
            if values >= source.size and not source.is_virtual:
                _check_written(source, f"{inner} in {found}", None)
    if len(holes := np.flatnonzero(wanted & ~covered)):
        raise InputError(
            f"{where} should draw every frame from a file, but has no source for {len(holes)} of "
            f"them, from frame {holes[0]}; save the part that is there"
        )


def _mapped(space: Any) -> tuple[slice, int]:
    """The frames that a source reaches over, and how many values it fills."""
    try:
        first, last = space.get_select_bounds()
        return slice(first[0], last[0] + 1), space.get_select_npoints()
    except (TypeError, IndexError, RuntimeError, ValueError):
        # A single value, or a mapping without an end.
        return slice(None), 0


def link_target(group: Any, key: str, depth: int = 0) -> str:
    """What a link that leads nowhere is after, for a message."""
    import h5py

    link = group.get(key, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        if (Path(group.file.filename).parent / link.filename).is_file():
            return f"{link.path} in {link.filename}"
        return f"the file {link.filename}"
    if not isinstance(link, h5py.SoftLink) or depth > _MOST_LINKS:
        return f"{group.name.rstrip('/')}/{key}"
    # The break may lie anywhere along a soft link's path.
    group = group.file if link.path.startswith("/") else group
    for part in filter(None, link.path.split("/")):
        if not isinstance(found := group.get(part), h5py.Group):
            return link_target(group, part, depth + 1)
        group = found
    return str(link.path)
