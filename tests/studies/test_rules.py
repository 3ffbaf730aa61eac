"""The rules alone: they accept the papers' own figures, and refuse what proves nothing."""

import math

import pytest

from daskrecon.studies.bench import Bench
from daskrecon.studies.claims import OUR_SETUP, near
from daskrecon.studies.geman.beta import matches_five_moments
from daskrecon.studies.vardi.estimators import gains_only_at_low_counts, turns_near_50
from daskrecon.studies.vardi.starts import differs_unseen
from daskrecon.studies.yu.images import PARALLEL_WIDTHS
from daskrecon.studies.yu.tradeoffs import BEST_ANGLES, has_best_angles, is_ordered


def test_a_control_is_judged_by_the_claims_rule_and_named_if_it_passes(tmp_path):
    lines = []
    bench = Bench(tmp_path, True, {}, 1, lines.append)
    bench.claim("Positive", 1, lambda value: value > 0, -1.0, {"lax": 2.0, "lost": math.nan})
    controls = {"lax": {"measured": 2, "holds": True}, "lost": {"measured": None, "holds": False}}
    assert bench.claims == [
        {"claim": "Positive", "paper": 1, "measured": -1, "holds": False, "controls": controls}
    ]
    assert lines == ["MISSED  Positive: -1.0; BUT A CONTROL PASSES: lax"]


@pytest.mark.parametrize("scale", [0.5, 0.79, 0.81, 1, 1.19, 1.21, 2, math.nan])
def test_each_width_must_be_within_a_fifth(scale):
    widths = PARALLEL_WIDTHS | {"6.6°": scale * PARALLEL_WIDTHS["6.6°"]}
    assert near(PARALLEL_WIDTHS, OUR_SETUP)(widths) == (0.8 < scale < 1.2)


@pytest.mark.parametrize(
    ("model", "angle", "holds"),
    [
        ("overlap", 9, True),
        ("overlap", 5.9, False),
        ("parallel", 5.2, False),
        ("parallel", math.nan, False),
    ],
)
def test_only_the_widest_best_angle_has_no_upper_limit(model, angle, holds):
    assert has_best_angles(BEST_ANGLES | {6.8: BEST_ANGLES[6.8] | {model: angle}}) == holds


def test_an_order_needs_methods_that_reach_the_resolution():
    ordered = {"overlap": 1, "parallel": 2, "FBP": math.nan}
    assert is_ordered({"a": ordered, "b": ordered | {"FBP": 3}})
    assert not is_ordered({"a": ordered, "b": ordered | {"FBP": 1.5}})
    assert not is_ordered({"a": ordered, "b": ordered | {"parallel": math.nan}})


def test_starts_must_differ_in_the_image_alone():
    assert differs_unseen({"other": {"image": 0.5, "projection": 1e-3}})
    assert not differs_unseen({})
    assert not differs_unseen({"rounding": {"image": 1e-6, "projection": 1e-8}})
    assert not differs_unseen({"unconverged": {"image": 0.5, "projection": 0.04}})


@pytest.mark.parametrize(
    ("many", "few", "holds"), [(1, 0.7, True), (1, 1, False), (0.7, 0.7, False)]
)
def test_shrinkage_must_do_something_at_low_counts_only(many, few, holds):
    ratios = {"all counts": {"peng": many}, "one count a box": {"peng": few}}
    assert gains_only_at_low_counts(ratios) == holds


@pytest.mark.parametrize("best", [16, 32, 64, 128])
def test_the_least_error_must_come_near_50_iterations(best):
    errors = {2**power: 1 + abs(power - math.log2(best)) for power in range(12)}
    assert turns_near_50(errors) == (best in (32, 64))


def test_five_moments_must_scatter_as_the_papers_do():
    assert matches_five_moments({"mean": 1.005, "deviation": 0.034})
    assert not matches_five_moments({"mean": 1.005, "deviation": 0})
    assert not matches_five_moments({"mean": 1.005, "deviation": 0.1})
    assert not matches_five_moments({"mean": 1.2, "deviation": 0.034})
