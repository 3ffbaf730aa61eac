"""The base of every frozen value that round-trips through JSON."""

import difflib
import hashlib
import json
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ValidationError,
)
from pydantic_core import core_schema

from daskrecon.errors import InputError

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]


def _as_list(value: Any) -> Any:
    return np.atleast_1d(np.asarray(value)).tolist()


def _as_pair(value: Any) -> Any:
    return _as_list(value) * (2 if np.ndim(value) == 0 else 1)


def _from_array(source: Any, handler: Any) -> Any:
    items = handler(source)
    # Only the first error is told, and one for each item of a long list would take gigabytes.
    if items["type"] == "tuple":
        items = items | {"fail_fast": True}
    return core_schema.no_info_before_validator_function(_as_list, items)


# Put after a tuple type: a number or any array is accepted in its place.
FromArray = GetPydanticSchema(_from_array)
FromOneOrTwo = BeforeValidator(_as_pair)


class Spec(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_explain(type(self), error)) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self)(**fields | changes)

    def to_json(self) -> dict[str, Any]:
        """The fields that are set, as plain JSON values."""
        return self.model_dump(mode="json", exclude_none=True)


def _explain(spec: type[Spec], error: ValidationError) -> str:
    problem = error.errors()[0]
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    name = str(problem["loc"][0])
    name += "".join(f"[{index}]" for index in problem["loc"][1:] if isinstance(index, int))
    if problem["type"] == "missing":
        return f"{spec.__name__} needs {name}"
    if problem["type"] == "extra_forbidden":
        known = [field for field in spec.model_fields if field not in ("name", "kind")]
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"it takes {', '.join(known)}"
        return f"{spec.__name__} has no option {name}; {hint}"
    expected = problem["msg"].removeprefix("Input ")
    return f"{spec.__name__}: {name} {expected}, but is {problem['input']!r:.60}"


def digest(value: Any) -> str:
    """A short, stable hash of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
