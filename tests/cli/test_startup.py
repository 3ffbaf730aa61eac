"""What a command loads, and what it says while it compiles."""

import os
import subprocess
import sys

import numpy as np
import pytest

HEAVY = "dask.", "numba.", "zarr.", "scipy.sparse.", "scipy.special.", "fsspec."


def command(*args, **environment):
    line = [sys.executable, "-X", "importtime", "-m", "daskrecon", *map(str, args)]
    done = subprocess.run(
        line, capture_output=True, text=True, check=True, env=os.environ | environment
    )
    return done, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_info_on_interfile_loads_nothing_heavy(scans):
    done, loaded = command("info", scans / "spect-simset" / "input.hs")
    assert [name for name in loaded if f"{name}.".startswith(HEAVY)] == []
    again, loaded = command("info", scans / "spect-simset" / "input.hs", "--kind", "emission")
    assert "dask.base" in loaded
    assert again.stdout == done.stdout


@pytest.mark.slow
def test_only_a_run_that_compiles_says_so(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((8, 8)))
    args = "reconstruct", tmp_path / "a.npy", "--angles", "0:180", "--method", "fbp", "--no-check"
    notes = [
        command(*args, "-o", tmp_path / name, DASKRECON_CACHE=str(tmp_path / "cache"))[0].stderr
        for name in ("b.npy", "c.npy")
    ]
    assert [each.count("note: compiling") for each in notes] == [1, 0]
