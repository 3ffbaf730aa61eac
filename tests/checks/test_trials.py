"""A few of the random trials that benchmarks/check.py counts by the thousand."""

import pytest

import daskrecon as dr
from tests.checks.trials import FAULTS, Trial, faulty, plain_object, right

# Small, so that the formulas are quick; and with counts enough for every fault to show.
SMALL = {"bins": 64, "rows": 8}
PLENTY = {"counts": (3e6, 1e7)}


def causes(scan):
    return [each.cause for each in dr.check(scan)]


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_and_its_right_twin_is_not(name):
    cause, needs, _ = FAULTS[name]
    asked = SMALL | needs | PLENTY
    seeds = range(3)
    assert [causes(faulty(name, seed, **asked)) for seed in seeds].count([cause]) >= 2
    assert causes(Trial.draw(0, **asked).scan()) == []


def test_right_scans_pass_from_a_few_hundred_counts_to_a_billion():
    assert {seed: found for seed in range(40) if (found := causes(right(seed, **SMALL)))} == {}


def test_discs_tubes_and_boxes_pass_too():
    assert sum(bool(dr.check(plain_object(seed))) for seed in range(100)) <= 1
