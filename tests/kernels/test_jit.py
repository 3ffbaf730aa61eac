import json
import os
import subprocess
import sys

import pytest

PROBE = """
import json, numpy as np
from daskrecon.kernels import lanes
total = lanes.lane_dots(*[np.full((3, 1), 2, np.float32)] * 2)[0]
print(json.dumps([total, sum(lanes._add_dots.stats.cache_hits.values())]))
"""


def _start(cache, code=PROBE, **more):
    environment = os.environ | {"DASKRECON_CACHE": str(cache)} | more
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE)


def _answer(process):
    printed, _ = process.communicate()
    assert process.returncode == 0
    return json.loads(printed)


@pytest.mark.slow
def test_kernels_are_cached_even_after_a_race_or_damage(tmp_path):
    racers = [_start(tmp_path) for _ in range(2)]
    assert [_answer(racer)[0] for racer in racers] == [12, 12]
    assert _answer(_start(tmp_path)) == [12, 1]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"damaged")
    assert _answer(_start(tmp_path)) == [12, 0]
    assert _answer(_start(tmp_path)) == [12, 1]


@pytest.mark.slow
def test_reading_the_cache_writes_nothing_and_one_bad_entry_harms_no_other(tmp_path):
    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}

    _answer(_start(tmp_path))
    before = files()
    assert (_answer(_start(tmp_path)), files()) == ([12, 1], before)
    (entry,) = before
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    (other := entry.with_name("other.nbc")).write_bytes(b"valid")
    assert (_answer(_start(tmp_path)), other.read_bytes()) == ([12, 0], b"valid")


def test_kernels_run_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").touch()
    assert _answer(_start(tmp_path / "file" / "cache")) == [12, 0]


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names an x86 processor")
@pytest.mark.slow
def test_lane_kernels_are_right_and_vectorized_without_avx(tmp_path):
    code = """
import json, numpy as np, daskrecon as dr
from daskrecon.kernels.projection.runs import forward_lanes
matrix = dr.system_matrix(dr.ParallelBeam(angles=[0, 30, 77], bins=20, size=12))
sums = matrix.forward(np.ones((32, 12, 12))).sum(axis=2) / matrix.geometry.grid.support.sum()
code = forward_lanes.inspect_asm(forward_lanes.signatures[0])
print(json.dumps([float(abs(sums - 1).max()), code.count("mulps"), code.count("ymm")]))
"""
    error, packed, wide = _answer(
        _start(tmp_path, code, NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES="")
    )
    assert (error < 1e-5, packed >= 16, wide) == (True, True, 0)


def test_other_packages_extend_numba_before_any_thread_can_compile(tmp_path):
    """uproot's awkward adds to operators, which breaks a compilation that is under way."""
    code = "import json, sys, daskrecon.kernels.jit; print(json.dumps('awkward' in sys.modules))"
    assert _answer(_start(tmp_path, code))
