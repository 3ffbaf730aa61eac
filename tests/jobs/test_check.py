"""The check as users meet it: in jobs, in results and on the command line."""

import json

import dask.array as da
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.data.sampling import MOST_VALUES
from tests.checks.trials import Trial

TRIAL = Trial.draw(3, (2e6, 2e6), 360, "spect", bins=48, rows=4, mapped=True)
METHOD = dr.OSEM(iterations=1)
AXIS = "axis at bin 26.0 than at 23.5"


@pytest.fixture(scope="module")
def wrong():
    return TRIAL.scan(TRIAL.means(center=26.0))


def test_a_job_warns_and_keeps_the_finding_and_changes_nothing(wrong, tmp_path):
    with pytest.warns(dr.DataWarning, match=AXIS):
        checked = dr.reconstruct(wrong, METHOD, out=tmp_path / "a.zarr")
    unchecked = dr.reconstruct(wrong, METHOD, check=False)
    np.testing.assert_array_equal(checked.image, unchecked.image)
    assert unchecked.findings is None
    checked.save(tmp_path / "copy.zarr")
    assert dr.open_result(tmp_path / "copy.zarr").findings == tuple(dr.check(wrong))
    assert dr.reconstruct(wrong, METHOD, out=tmp_path / "a.zarr", check=False).findings
    assert dr.reconstruct(TRIAL.scan(), METHOD).findings == ()


def test_studies_and_detached_jobs_check_too(wrong, client, tmp_path):
    with pytest.warns(dr.DataWarning, match=AXIS):
        assert dr.replicate(wrong, METHOD, replicates=2).findings[0].cause == "axis"
    with pytest.warns(dr.DataWarning, match=AXIS):
        job = dr.submit(wrong, METHOD, out=tmp_path / "a.zarr", client=client)
    with pytest.warns(dr.DataWarning, match=AXIS):
        assert job.result().findings[0].cause == "axis"
    job = dr.submit(wrong, METHOD, out=tmp_path / "b.zarr", client=client, check=False)
    assert job.result().findings is None


def test_a_matrix_of_the_users_own_is_not_held_to_the_geometry():
    true, stated = TRIAL.geometry(center=26.0), TRIAL.geometry()
    own = dr.system_matrix(stated, weights=dr.system_matrix(true).to_csr())
    scan = dr.Scan(TRIAL.means(center=26.0), stated)
    assert dr.check(scan)
    assert dr.reconstruct(scan, METHOD, matrix=own).findings == ()


def test_the_commands(wrong, run, tmp_path):
    wrong.save(scan := tmp_path / "scan.zarr")
    status, printed, _ = run("check", scan, "--preview", picture := tmp_path / "check.png")
    assert (status, AXIS in printed, picture.read_bytes()[1:4]) == (1, True, b"PNG")
    assert json.loads(run("check", scan, "--json")[1])[0]["cause"] == "axis"
    assert run("check", scan, "--center", "auto", "--json")[:2] == (0, "[]\n")
    assert AXIS in run("reconstruct", scan, "-o", out := tmp_path / "a.zarr", "-q")[2]
    assert AXIS in run("info", out)[1]
    assert run("reconstruct", scan, "-o", out, "-q", "--overwrite", "--no-check")[2] == ""
    assert "not checked" in run("info", out)[1]
    assert run("check", tmp_path / "missing.zarr")[0] == 2


def test_the_figure_shows_the_fault(wrong):
    def residual(scan):
        panels = {axes.get_title(): axes for axes in dr.check(scan).plot().axes}
        assert sum("the map's outline" in title for title in panels) == 3
        return np.std(panels["measured less fitted"].images[0].get_array())

    assert residual(wrong) > 2 * residual(dr.open_scan(wrong, center=26.0))


@pytest.mark.parametrize("name", ["head", "thorax", "time-of-flight", "transmission"])
def test_every_scanner_has_a_figure(name):
    figure = dr.check(dr.simulate_scan(name, size=32, slices=1)).plot()
    assert figure.axes[0].images[0].get_array().any()


def test_a_large_scan_is_sampled():
    row, read = TRIAL.means(center=26.0)[:, :1].astype(np.float32), []

    def rows(block):
        read.append(block.size)
        return block * row

    ones = da.ones((len(row), 1_000_000, 48), chunks=(-1, 400, -1), dtype=np.float32)
    found = dr.check(dr.Scan(ones[:, :40_000].map_blocks(rows, meta=row), TRIAL.geometry()))
    assert AXIS in found[0].message
    assert "of the 40000 slices" in found.describe()["read"]
    assert 0 < sum(read) <= 4 * MOST_VALUES


def test_values_that_are_not_finite_are_refused():
    counts = TRIAL.means().copy()
    counts[3, 2, 5] = np.nan
    for call in dr.check, dr.reconstruct:
        with pytest.raises(dr.InputError, match=r"slice 2 has 1 NaN.*\(3, 5\)"):
            call(dr.Scan(counts, TRIAL.geometry()))
