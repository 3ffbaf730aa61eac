"""MATLAB files. Version 7.3 is HDF5 with the axes reversed; the earlier ones are read whole."""

import functools
from pathlib import Path
from typing import Any

from daskrecon.files.arrays.matlab_elements import (
    Matrix,
    check_matrix,
    list_matrices,
    list_members,
    read_member,
)
from daskrecon.files.base import Format, Variable, first_bytes, parsing
from daskrecon.files.hdf5.file import Item, list_items

_NUMERIC = {"double", "single", "logical"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def _load_whole(path: Path, matrix: Matrix, slice_axis: int) -> Any:
    import scipy.io

    with parsing(path, "MATLAB"), path.open("rb") as file:
        if matrix.dtype:
            return read_member(path, file, matrix)
        check_matrix(path, file, matrix)
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[matrix.name])[matrix.name]


def _load_reversed(item: Item, slice_axis: int) -> Any:
    return item.load(len(item.shape) - 1 - slice_axis).T


def _variables(path: Path) -> dict[str, Variable]:
    if first_bytes(path).startswith(b"MATLAB 7.3"):
        return {
            name.strip("/"): Variable(item.shape[::-1], functools.partial(_load_reversed, item))
            for name, item in list_items(path).items()
            if item.numeric and item.text("MATLAB_class") in {*_NUMERIC, ""} and "/#" not in name
        }
    with parsing(path, "MATLAB"), path.open("rb") as file:
        matrices = list_matrices(path, file)
        # Beside a table of its own, a structure holds settings.
        if not any(sum(length > 1 for length in each.shape) > 1 for each in matrices):
            matrices += list_members(path, file)
        return {
            matrix.name: Variable(matrix.shape, functools.partial(_load_whole, path, matrix))
            for matrix in matrices
        }


def _matches(path: Path, head: bytes) -> bool:
    return head.startswith((b"MATLAB 5.0", b"MATLAB 7.3"))


FORMAT: Format = Format("MATLAB", _matches, variables=_variables)
