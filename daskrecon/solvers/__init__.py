"""One module for each algorithm."""

from typing import Any

from daskrecon.errors import InputError
from daskrecon.models.metadata import Kind
from daskrecon.solvers.base import USUAL_METHODS, Method
from daskrecon.solvers.bayesian.map import MAP
from daskrecon.solvers.bayesian.mmse import MMSE
from daskrecon.solvers.emission.em import MLEM, OSEM
from daskrecon.solvers.emission.svrg import SVRG
from daskrecon.solvers.linear.cgls import CGLS
from daskrecon.solvers.linear.fbp import FBP
from daskrecon.solvers.transmission.ossps import OSSPS
from daskrecon.solvers.transmission.psca import PSCA

METHODS: dict[str, type[Method]] = {
    method.model_fields["name"].default: method
    for method in (FBP, MLEM, OSEM, CGLS, SVRG, MAP, MMSE, PSCA, OSSPS)
}


def method_from_json(fields: dict[str, Any]) -> Method:
    if fields.get("name") not in METHODS:
        raise InputError(
            f"the method should be one of {', '.join(METHODS)}, but is {fields.get('name')!r}"
        )
    return METHODS[fields["name"]](**fields)


def usual_method(kind: Kind) -> Method:
    return METHODS[USUAL_METHODS[kind]].model_validate({})
