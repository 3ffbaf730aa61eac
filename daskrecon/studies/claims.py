"""A claim is a rule, what we measured, and controls: measurements that the rule should refuse."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Rule: TypeAlias = Callable[[Any], Any]

# How far a figure may be from the paper's, as a share of it, where the paper gives the set-up.
SAME_SETUP = 0.1
# The same where the figure depends on a phantom or on sources that we had to design.
OUR_SETUP = 0.2


def near(paper: Mapping[Any, float], share: float) -> Rule:
    """The rule that each of the paper's figures is matched within `share` of it."""
    return lambda measured: all(
        abs(measured[name] / figure - 1) <= share for name, figure in paper.items()
    )


def judge(
    claim: str, paper: Any, rule: Rule, measured: Any, controls: Mapping[str, Any]
) -> dict[str, Any]:
    """An entry of results.json."""

    def verdict(values: Any) -> dict[str, Any]:
        return {"measured": _plain(values), "holds": bool(rule(values))}

    verdicts = {name: verdict(values) for name, values in controls.items()}
    return {"claim": claim, "paper": paper, **verdict(measured), "controls": verdicts}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.4g}") if np.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value
