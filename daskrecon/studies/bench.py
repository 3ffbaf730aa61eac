"""What the four studies share: where they run, and where their figures and claims go."""

import contextlib
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.io.exporting import check_file
from daskrecon.jobs.options import Running
from daskrecon.jobs.site import open_site


@dataclass
class Bench:
    folder: Path
    quick: bool
    # For `reconstruct` and `replicate`.
    options: dict[str, Any]
    cores: int
    say: Callable[[str], None] | None
    claims: list[dict[str, Any]] = field(default_factory=list)

    def claim(self, claim: str, paper: Any, measured: Any, holds: Any) -> None:
        """`holds` comes from `measured`, by the rule that `claim` states."""
        entry = {"claim": claim, "paper": paper, "measured": _plain(measured), "holds": bool(holds)}
        self.claims.append(entry)
        if self.say:
            self.say(f"{'holds ' if holds else 'MISSED'}  {claim}: {json.dumps(entry['measured'])}")

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)

    def each(self, function: Callable[[Any], Any], items: Any) -> list[Any]:
        """For jobs too small to fill the cluster: several are kept going at once."""
        pool = ThreadPoolExecutor(self.cores)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.4g}") if np.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value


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
        options = (
            {"check": False}
            | running
            | {
                "client": site.client,
                "workers": None,
                "scheduler": None,
                "tls": None,
                "progress": False,
            }
        )
        bench = Bench(folder, quick, options, site.resources.cores, say)
        yield bench
    (folder / "results.json").write_text(json.dumps(bench.claims, indent=1) + "\n")
