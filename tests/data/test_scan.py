import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

import daskrecon as dr
from tests.twins import small_scan, turn

GEOMETRY = dr.ParallelBeam(angles=turn(6), bins=8, bin_size=2)
COUNTS = np.ones((6, 3, 8))


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (np.ones((7, 3, 8)), {}, "7 views but 6 angles"),
        (np.ones((8, 3, 6)), {}, "--axes"),
        (np.ones((6, 3, 9)), {}, "do not fit the geometry's"),
        (np.ones((6, 3, 8, 2, 2)), {}, "should be .view, slice, bin."),
        (np.ones((6, 0, 8)), {}, "size above zero"),
        (COUNTS.astype(complex), {}, "real numbers"),
        ("scan.hs", {}, "use open_scan"),
        (np.ma.masked_equal(COUNTS, 1), {}, "masked"),
        (COUNTS, {"background": np.ones((6, 3))}, "background should be a number"),
        (np.ones((6, 6, 8)), {"efficiency": np.ones((6, 8))}, "could be .view, bin. or"),
        (COUNTS, {"mu_map": np.full((3, 9, 9), 0.1)}, "should lie on the grid"),
        (COUNTS, {"kind": "transmission"}, "--blank"),
        (COUNTS, {"kind": "emission", "blank": 5}, "no use for blank"),
        (COUNTS, {"half_life": 5}, "--duration"),
        (COUNTS, {"rois": np.full((8, 8), 0.5)}, "whole-number labels"),
        (COUNTS, {"rois": {"liver": np.zeros((8, 8))}}, "liver"),
    ],
)
def test_what_does_not_fit_is_refused(counts, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Scan(counts, GEOMETRY, **options)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.uint16),
        lambda x: np.broadcast_to(x, x.shape),
        lambda x: np.asfortranarray(x),
        lambda x: x[::-1].copy()[::-1],
        lambda x: da.from_array(x, (5, 2, 7)),
        lambda x: zarr.array(x, chunks=(5, 2, 7)),
    ],
    ids=["big-endian", "integer", "read-only", "fortran", "strided", "dask", "zarr"],
)
def test_any_kind_of_array_gives_the_same_bits(convert):
    scan = small_scan()
    before = scan.counts.copy()
    found = dr.reconstruct(dr.Scan(convert(scan.counts), scan.geometry)).image
    np.testing.assert_array_equal(found, dr.reconstruct(scan).image)
    np.testing.assert_array_equal(scan.counts, before)


def test_negative_counts_are_clipped_and_counted():
    scan = small_scan()
    counts = scan.counts.copy()
    counts[2, 1:4, 10] = -5
    with pytest.warns(dr.DataWarning, match="^3 negative counts"):
        found = dr.reconstruct(dr.Scan(counts, scan.geometry), slab=2).image
    assert counts.min() == -5
    np.testing.assert_array_equal(
        found, dr.reconstruct(dr.Scan(counts.clip(0), scan.geometry), slab=2).image
    )


def test_text_from_a_file_stays_text():
    scan = dr.Scan(COUNTS, GEOMETRY, rois={"<b>\x1b[2J": np.ones((8, 8))})
    study = dr.replicate(scan, replicates=2)
    assert "<b>\x1b" not in study._repr_html_()
    assert "\x1b" not in repr(study) + study._repr_html_()


def test_making_a_scan_loads_no_numba():
    make = "dr.Scan(np.ones((4, 8)), dr.ParallelBeam(angles=[0, 45, 90, 135], bins=8))"
    for then, loaded in ("", False), ("dr.OSEM; ", True):
        code = f"import sys, numpy as np, daskrecon as dr; {make}; {then}"
        code += "print('numba' in sys.modules)"
        assert subprocess.check_output([sys.executable, "-c", code], text=True) == f"{loaded}\n"
