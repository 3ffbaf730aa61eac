"""Whole studies are drawn, counted by formula, and must come out in the right Bq/mL.

Every option that touches time, place or scale belongs here. DASKRECON_DRAWS sets how many studies
are drawn; they are the same in every run.
"""

import math
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.known_studies import LISTS, MODEL_ERROR, OF_PAIRS, Bed, Study, readings_of

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")

DRAWS = int(os.environ.get("DASKRECON_DRAWS", "48"))
# Each scanner's share of them.
SHARES = {"cylinder": 5, "table": 1, "sinogram": 3, "rebinned": 1}
SHARES |= {"camera": 3, "fan": 1, "pinhole": 1, "ring": 1}


def study_of(scanner, pick):
    """`pick` chooses one of its arguments, the plainest of which is first."""
    is_list, is_timed = scanner in LISTS, scanner != "ring"
    count, is_one_call = pick(1, 2, 2, 3), pick(True, False, False)
    passes = pick(1, 1, 2) if count == 2 and is_timed else 1
    inputs = count * passes
    calibration_in = "whole" if is_one_call else pick("whole", "beds", "own")
    # Bare arrays state no times, so only their own calibrations can tell their lengths.
    lengths = (1, 1.3, 0.75) if is_timed or calibration_in == "own" else (1,)
    step = pick(5, 5.4, 7)
    depths = shuffled([at * step for at in range(count)], pick)
    beds = tuple(
        Bed(
            depth=depth,
            length=pick(*lengths),
            pause=pick(0, 3, 40),
            given_as="file" if is_one_call else pick("scan", "store"),
        )
        for depth in depths
    )
    has_place = scanner in ("camera", "sinogram", "rebinned") and passes == 1
    placed_by = pick("header", "option") if has_place else "option"
    fields = {"beds": beds, "passes": passes, "calibration_in": calibration_in}
    fields |= {"order": shuffled(range(inputs), pick), "placed_by": placed_by}
    # Interfile's position of the bed tells how far it moved, and not from where.
    fields["top"] = pick(0, 83.5) if placed_by == "option" or scanner == "camera" else 0
    fields["clock"] = pick(0, 500)

    frames = pick((), (1, 1.5), (1.3, 0.8, 1), *[(1,)] * is_list) if passes == 1 else ()
    gated = bool(frames) and scanner == "camera" and pick(False, False, True)
    fields |= {"frames": frames, "gated": gated}
    if is_list and frames:
        fields["last_frame"] = pick(1, 0.75, 2)
    # One range over several lists does not say where each one's frames begin.
    if is_list and not (frames and is_one_call and inputs > 1) and pick(False, True):
        fields["time_range"] = pick(0, 0.25, *[-0.25] * (not frames)), pick(0.8, 1.5)
        fields["clock"] += 30 * (fields["time_range"][0] < 0)
    frame_count = len(frames) or passes
    selected = pick(None, None, "sum", frame_count - 1) if frame_count > 1 else None
    fields["selected"] = selected

    if (is_timed or inputs == 1) and not gated and (half_lives := pick(0, 0.7, 1.5)):
        # A header's half-life is for frames and beds.
        has_header = is_timed and not is_list and (inputs > 1 or bool(frames))
        places = "whole", *["beds"] * (not is_one_call), *["header"] * has_header
        fields |= {"half_lives": half_lives, "half_life_in": pick(*places)}
    if mu_map := pick(None, "fixed", *["frames"] * (frame_count > 1 and selected != "sum")):
        fields |= {"mu_map": mu_map, "mu_map_in": pick("whole", *["beds"] * (not is_one_call))}
    if scanner in OF_PAIRS:
        fields |= {"norm": pick(False, True), "time_bins": pick(None, 5, 9)}
        if randoms := pick(None, "singles", *["delayed"] * is_list):
            # 210, 360 and 600 mm, where the time bins span 200 or 360.
            fields |= {"randoms": randoms, "window": pick(1.4, 2.4, 4.0)}
    if scanner in ("cylinder", "sinogram"):
        fields |= {"span": pick(1, 3), "mashing": pick(1, 2)}
    if frames and is_timed and not (is_list or gated or fields.get("randoms")):
        fields["delay"] = pick(0, 10)
    fields["stored"] = pick(None, "after", *["before"] * (selected is not None))
    return Study(scanner, seed=pick(*range(100)), **fields)


def shuffled(values, pick):
    left = list(values)
    return tuple(left.pop(pick(*range(len(left)))) for _ in values)


@st.composite
def studies(draw, scanner):
    return study_of(scanner, lambda *choices: draw(st.sampled_from(choices)))


def misses(study, **mistakes):
    with tempfile.TemporaryDirectory() as folder:
        readings = readings_of(study, Path(folder), **mistakes)
    assert max(each.tolerance for each in readings if each.kind == "mean") < 0.07
    return [each for each in readings if not each.is_right]


@pytest.mark.timeout(300 + 2 * DRAWS)
@pytest.mark.parametrize("scanner", SHARES)
def test_any_study_comes_out_in_bq_per_ml(scanner):
    draws = math.ceil(DRAWS * SHARES[scanner] / sum(SHARES.values()))

    # Shrinking would take minutes, and a study is small enough to be read as it is.
    @settings(max_examples=draws, phases=[Phase.generate], report_multiple_bugs=False)
    @given(studies(scanner))
    def holds(study):
        assert misses(study) == []

    holds()


@pytest.mark.parametrize("scanner", SHARES)
def test_a_plain_scan_is_within_the_models_error(tmp_path, scanner):
    """With so many counts that noise is no excuse."""
    readings = readings_of(Study(scanner, mu_map="fixed", noise=0.002), tmp_path)
    assert [each for each in readings if abs(each.ratio - 1) > MODEL_ERROR[each.kind]] == []


TWO_BEDS = Bed(), Bed(depth=5, length=0.75, pause=40)
DECAY = {"half_lives": 1.5, "half_life_in": "whole"}


@pytest.mark.parametrize(
    ("study", "mistakes"),
    [
        (
            Study("cylinder", frames=(1, 1.5), randoms="delayed", **DECAY),
            [{"calibration": 1.1}, {"calibration": 0.9}, {"half_life": 1.3}],
        ),
        (
            Study("camera", beds=TWO_BEDS, **DECAY),
            [{"calibration": 1.05}, {"half_life": 1.1}, {"shift": 1}],
        ),
    ],
    ids=["list", "beds"],
)
def test_a_study_that_is_described_wrongly_is_caught(study, mistakes):
    assert misses(study) == []
    for mistake in mistakes:
        assert misses(study, **mistake), mistake
