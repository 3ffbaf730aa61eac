import random

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon.plans.replicates.moments import Moments, Tally, halves, merge

VALUES = np.random.default_rng(0).lognormal(size=400)


def moments_of(run, batch, parts=()):
    if run in parts:
        return parts[run]
    if len(run) > batch:
        return merge(*(moments_of(half, batch, parts) for half in halves(run, batch)))
    values = VALUES[run]
    return Moments(values.mean(), values.var() * len(run), values.reshape(1, -1, 1))


@settings(max_examples=200)
@given(st.integers(0, 50), st.integers(1, 300), st.integers(1, 9), st.integers(2, 9), st.integers())
def test_any_dealing_and_any_interruption_give_the_same_bits(first, count, batch, least, seed):
    whole, chance = range(first, first + count), random.Random(seed)
    # Files of another job's tree are passed over.
    files, drawn = {range(first + 1, first + 1 + 3 * batch): None} if batch > 1 else {}, []
    while whole not in files:
        tally, running = Tally(whole, batch, list(files)), []
        if (parts := tally.complete()) is not None:
            running.append((whole, parts))
        while whole not in files and chance.random() > 0.02:
            if not tally.is_handed_out and (not running or chance.random() < 0.6):
                running.append((tally.take(chance.choice([1, 2, 5, 16])), {}))
                continue
            run, parts = running.pop(chance.randrange(len(running)))
            files[run] = moments_of(run, batch, {each: files.pop(each) for each in parts})
            drawn += [] if parts else run
            if run != whole and (ready := tally.add(run, None, least)):
                running.append(ready)
    assert sorted(drawn) == list(whole)
    found, expected = files[whole], moments_of(whole, batch)
    assert (found.mean, found.squares) == (expected.mean, expected.squares)
    np.testing.assert_allclose(found.squares, VALUES[whole].var() * count, atol=1e-9)
    np.testing.assert_array_equal(found.roi_sums.ravel(), VALUES[whole])
