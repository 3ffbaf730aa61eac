import pytest

import daskrecon as dr
from daskrecon.cluster.runner import RetryCount


def test_deaths_among_which_work_got_further_are_not_held_against_it():
    retries = RetryCount()
    for saved in 16, 16, 17, 17, 18, 18:
        retries.add(4, saved, "a slab")
    with pytest.raises(dr.JobError, match="a slab ended several workers"):
        retries.add(4, 18, "a slab")
