"""What the four studies share: where they run, and where their figures and claims go."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.site import open_site
from daskrecon.data.result import Result
from daskrecon.data.scan import Scan
from daskrecon.files.exporting import check_file
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.plans.options import Running
from daskrecon.solvers.base import Method
from daskrecon.studies.claims import Rule, judge


@dataclass
class Bench:
    folder: Path
    quick: bool
    # For `reconstruct` and `replicate`.
    options: dict[str, Any]
    cores: int
    say: Callable[[str], None] | None
    claims: list[dict[str, Any]] = field(default_factory=list)

    def claim(
        self, claim: str, paper: Any, rule: Rule, measured: Any, controls: Mapping[str, Any]
    ) -> None:
        """`claim` states the `rule`. Each control says what it is, and has `measured`'s form."""
        entry = judge(claim, paper, rule, measured, controls)
        self.claims.append(entry)
        if self.say:
            verdict = "holds " if entry["holds"] else "MISSED"
            passed = [name for name, control in entry["controls"].items() if control["holds"]]
            doubts = "".join(f"; BUT A CONTROL PASSES: {name}" for name in passed)
            self.say(f"{verdict}  {claim}: {json.dumps(entry['measured'])}{doubts}")

    def image(self, scan: Scan, method: Method, start: Array | None = None) -> Array:
        return reconstruct(scan, method, start=start, **self.options).image

    def results(self, scan: Scan, methods: Iterable[Method]) -> list[Result]:
        return self.each(lambda method: reconstruct(scan, method, **self.options), methods)

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)

    def each(self, function: Callable[[Any], Any], items: Any) -> list[Any]:
        """For jobs too small to fill the cluster: several are kept going at once."""
        pool = ThreadPoolExecutor(self.cores)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def relative_error(image: Array, truth: Array) -> float:
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


@contextlib.contextmanager
def open_bench(
    folder: Path,
    quick: bool,
    overwrite: bool,
    running: dict[str, Any],
    say: Callable[[str], None] | None,
) -> Iterator[Bench]:
    for path in folder / "results.json", *folder.glob("*.png"):
        check_file(path, overwrite)
    with open_site(Running(**running)) as site:
        site.start()
        folder.mkdir(parents=True, exist_ok=True)
        # The papers' scans are made here, and some are described wrongly on purpose.
        shared = {"client": site.client, "workers": None, "scheduler": None, "tls": None}
        options = {"check": False} | running | shared | {"progress": False}
        bench = Bench(folder, quick, options, site.resources.cores, say)
        yield bench
    (folder / "results.json").write_text(json.dumps(bench.claims, indent=1) + "\n")
