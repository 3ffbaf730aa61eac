"""A store's root, which says what it holds and whether it is finished."""

import json
from dataclasses import dataclass
from typing import Any, Self

from daskrecon import __version__
from daskrecon.errors import InputError
from daskrecon.lazy.retrying import OutageError
from daskrecon.specs import digest
from daskrecon.stores.location import Location

FORMAT_VERSION = 3
WORK = "work"  # the group that holds the lease, the checkpoints and a draft while a job runs
# The attributes that tell one store's content from that of another at the same place.
_IDENTITY = "complete", "specification", "fingerprint", "method", "replicates", "key", "stamp"


def read_root(location: Location) -> dict[str, Any] | None:
    """The root's attributes, or None if no store of ours is there."""
    try:
        attributes = json.loads((location / "zarr.json").read())["attributes"]
        if attributes["software"] != "daskrecon":
            return None
        version, _ = attributes["format_version"], attributes["kind"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    except OutageError:
        raise
    except OSError as error:
        raise InputError(f"{location} cannot be read: {error}") from None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format_version {version}, and this daskrecon {__version__} reads up "
            f"to {FORMAT_VERSION}; upgrade daskrecon"
        )
    return dict(attributes)


def open_root(location: Location, *kinds: str) -> dict[str, Any]:
    """The attributes of a finished store of one of these kinds."""
    attributes = read_root(location)
    if attributes is None or attributes["kind"] not in kinds:
        found = "is no daskrecon store" if location.exists() else "does not exist"
        found = f"holds a {attributes['kind']}" if attributes else found
        raise InputError(f"expected a {' or '.join(kinds)}, but {location} {found}")
    if not attributes.get("complete"):
        raise InputError(
            f"the {attributes['kind']} at {location} is unfinished; run the command that started "
            "it again"
        )
    return attributes


def write_group(location: Location, attributes: dict[str, Any] | None = None) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    (location / "zarr.json").write(json.dumps(group, indent=1, allow_nan=False).encode())


def write_root(location: Location, kind: str, attributes: dict[str, Any]) -> dict[str, Any]:
    """Gives the attributes as they will be read."""
    stamp = {"software": "daskrecon", "kind": kind, "format_version": FORMAT_VERSION}
    write_group(location, root := attributes | stamp | {"software_version": __version__})
    return dict(json.loads(json.dumps(root)))


@dataclass(frozen=True)
class Seal:
    """What a store held when it was opened. It is marked unfinished before it is replaced, so
    values that were read before an unbroken seal was seen are its own."""

    location: Location
    identity: str

    @classmethod
    def of(cls, location: Location, root: dict[str, Any]) -> Self:
        return cls(location, digest([root.get(name) for name in _IDENTITY]))

    def check(self) -> None:
        if self != Seal.of(self.location, read_root(self.location) or {}):
            raise InputError(
                f"{self.location} has been replaced or removed since it was opened; open it again"
            )
