"""Vardi, Shepp and Kaufman (1985), A statistical model for positron emission tomography."""

import daskrecon as dr
from daskrecon.studies.bench import Bench
from daskrecon.studies.vardi import estimators, likelihood, ring, starts


def run(bench: Bench) -> None:
    size, emissions, longest = (32, 200_000, 2048) if bench.quick else (128, 10_000_000, 8192)
    head = ring.scan_head(size, emissions)
    doublings = [1 << power for power in range(longest.bit_length())]
    lengths = sorted([*doublings, 48, 96])
    found = bench.results(head.scan, [dr.MLEM(iterations=n) for n in lengths])
    em = dict(zip(lengths, found, strict=True))
    ring.check_sizes(bench, head.scan)
    likelihood.run(bench, head.scan, em)
    estimators.run(bench, head, {n: result.image for n, result in em.items()})
    starts.run(bench, head.scan, longest // 4)
