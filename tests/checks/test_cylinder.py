"""The check of 3-D PET scans."""

import numpy as np
import pytest

import daskrecon as dr
from tests.scanners.cylinders import FLAT, TIMING, UNEVEN, cylinder, lopsided

KINDS = {
    "span 1": {},
    "timed, with gaps": {"span": 3, "virtual_detectors": range(0, 96, 8)} | TIMING,
    "GE, feet first": {"span": 2, "feet_first": True} | FLAT | UNEVEN | TIMING,
    "mashed, prone": {"span": 3, "mashing": 2, "prone": True, "view_offset": 9},
}


def causes(counts, geometry, **layers):
    return [each.cause for each in dr.check(dr.Scan(counts, geometry, **layers))]


def simulated(kind, counts=1e6):
    geometry = cylinder(**KINDS[kind])
    options = {"attenuation": True, "counts": counts, "background": 0.2}
    return dr.simulate_scan(lopsided(0.096), geometry, **options)


@pytest.mark.parametrize("counts", [30, 1e4, 1e8])
@pytest.mark.parametrize("kind", KINDS)
def test_a_right_scan_passes(kind, counts):
    assert not dr.check(simulated(kind, counts))


@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_is_named(kind):
    scan = simulated(kind)
    counts, geometry, table = scan.counts, scan.geometry, scan.geometry.row_table
    known = {"background": scan.layers["background"]}
    flipped = counts[:, np.lexsort((table.plane, -table.segment))]
    assert causes(flipped, geometry, **known) == ["segments"]
    if geometry.time_bins:
        assert causes(counts[..., ::-1], geometry, **known) == ["time"]
    moved = np.roll(scan.mu_map, -6, axis=2)
    assert causes(counts, geometry, mu_map=moved, **known) == ["map"]
    assert causes(counts, geometry.replace(size=20), **known) == ["grid"]
    lost = counts.copy()
    lost[7] = 0
    assert causes(lost, geometry, **known) == ["view"]
    assert causes(np.roll(counts, len(counts) // 2, 0), geometry, **known) == ["angles"]


def test_a_job_warns_and_the_figure_is_drawn():
    scan = simulated("timed, with gaps")
    with pytest.warns(dr.DataWarning, match="time bins fit the direct planes in the reverse"):
        result = dr.reconstruct(
            dr.open_scan(scan.holding(scan.layers | {"counts": scan.counts[..., ::-1]}))
        )
    assert [each.cause for each in result.findings] == ["time"]
    assert len(dr.check(scan).plot().axes) >= 4
