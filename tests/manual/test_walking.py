"""The walk-throughs' commands work, and print what the pages show."""

import re

import pytest

from tests.manual.walking import WALKS, follow, pictures_of

_NUMBER = r"\d+\.?\d*(?:e[+-]\d+)?"


def says(shown, printed):
    """But for the time taken, and what another processor's rounding may do to a number."""
    lines = [re.sub(r", in [\d.]+ s$", "", each) for each in (shown, printed)]
    words = [re.sub(_NUMBER, "0", each).split() for each in lines]
    ours, theirs = ([*map(float, re.findall(_NUMBER, each))] for each in lines)
    return words[0] == words[1] and ours == pytest.approx(theirs, rel=0.01)


def test_other_words_and_numbers_are_noticed():
    assert says("mean  100, in 2 s", "mean 100.5, in 30 s")
    assert not says("mean 100", "mean 102")
    assert not says("mean 100", "max 100")


@pytest.mark.slow
@pytest.mark.parametrize("page", WALKS, ids=lambda page: page.stem)
def test_a_walk_through_gives_its_numbers_and_its_picture(page, tmp_path):
    steps = list(follow(page, tmp_path))
    assert any(shown for shown, _ in steps)
    for shown, printed in steps:
        assert [a for a in shown if not any(says(a, b) for b in printed)] == [], printed
    assert [each.name for each in tmp_path.rglob("*.png")] == pictures_of(page) != []
