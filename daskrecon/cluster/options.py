"""The options that say where a job runs."""

from pathlib import Path
from typing import Any, ClassVar, Self

from dask.utils import parse_bytes
from pydantic import field_validator, model_validator

from daskrecon.specs import Count, Spec


class Placement(Spec):
    client: Any = None
    workers: Count | None = None
    scheduler: str | None = None
    tls: Path | None = None
    memory_limit: Count | None = None

    # Modules that the workers which we start import before their first task.
    preload: ClassVar[tuple[str, ...]] = ()

    @field_validator("memory_limit", mode="before")
    @classmethod
    def _read_size(cls, value: Any) -> Any:
        try:
            return None if value is None else parse_bytes(value)
        except (ValueError, AttributeError, OverflowError):
            raise ValueError(f"memory_limit should be a size like 4GB, but is {value!r}") from None

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        given = [name for name in ("client", "workers", "scheduler") if dict(self)[name]]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each say where to run; give one of them")
        if self.tls and given not in ([], ["scheduler"]):
            raise ValueError(f"tls is for connecting to a scheduler, and not for {given[0]}")
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise ValueError(
                f"client should be a distributed.Client, but is {type(self.client).__name__}; pass "
                "an address as scheduler="
            )
        return self
