"""Writing a store without harm to what is there.

A finished store is replaced by way of a draft within it, which is moved into place only when it is
whole. Only what the root names as the store's own is ever removed.
"""

import contextlib
import os
from collections.abc import Collection
from typing import Any, Self

from daskrecon.errors import InputError, JobError
from daskrecon.lazy.retrying import writing
from daskrecon.models.layers import LAYERS
from daskrecon.stores.lease import WRITER, Lease
from daskrecon.stores.location import Location
from daskrecon.stores.root import WORK, read_root, write_group, write_root

Root = dict[str, Any]

DRAFT = f"{WORK}/next"
FRAME_TIMES = "frame_start", "frame_duration"
_SCRATCH = "regrouped-input"
_BESIDE_IMAGES = {"result": ("history",), "replicates": ("moments", "roi_values")}


def own_names(root: Root) -> set[str]:
    """Of the arrays and groups that a store with this root may have."""
    if root["kind"] == "matrix":
        return {"blocks"}
    if root["kind"] == "scan":
        names = root.get("layers", LAYERS)
    else:
        names = "x", "y", "z", *root.get("images", ()), *_BESIDE_IMAGES.get(root["kind"], ())
        names += FRAME_TIMES * ("frames" in root.get("facts", ()))
    return set(names)


def check_target(location: Location, kind: str) -> Root | None:
    """The store of this kind that is there, if any. Anything else is never replaced."""
    if location.is_local and os.path.islink(location.url) and not os.path.exists(location.url):
        raise InputError(
            f"the output {location} is a link to {os.readlink(location.url)}, which does not "
            "exist; make that folder, or choose another output"
        )
    attributes = read_root(location)
    if attributes is not None and attributes["kind"] == kind:
        return attributes
    names = location.names()
    only_a_lease = names == [WORK] and {WRITER, _SCRATCH} & {*(location / WORK).names()}
    # An object store lists a file as itself.
    is_file = location.is_local and location.is_file()
    if attributes is None and not is_file and (not names or only_a_lease):
        return None
    held = f"a {attributes['kind']}" if attributes else "something that is no daskrecon store"
    raise InputError(
        f"the output should be new or a {kind}, but {location} holds {held}, which is never "
        "overwritten; choose another output"
    )


def roots_at(location: Location, root: Root | None) -> tuple[Root | None, Root | None]:
    """That of the finished store, and that of one that has been begun; either may be missing."""
    if root is None or not root.get("complete"):
        return None, root
    return root, read_root(location / DRAFT)


def remove_store(location: Location) -> None:
    """Files that a user has put in it stay."""
    if root := read_root(location):
        for name in *own_names(root), WORK, "zarr.json":
            (location / name).remove()
        location.remove_if_empty()


class StoreWriter:
    """Holds the lease while it is entered. `check_target` must have passed the location.

    Attributes
    ----------
    finished, begun : the roots of what is there, as for `roots_at`
    place : where the new store is written until `commit`
    """

    def __init__(self, location: Location, owner: str | None = None) -> None:
        self.location, self._owner = location, owner
        self._was_there = location.is_local and location.exists()
        self.just_moved = self._scratched = False

    def __enter__(self) -> Self:
        self.lease = Lease(self.location, self._owner)
        try:
            root = read_root(self.location)
            if root and "moving" in root:
                with writing(self.location):
                    root, self.just_moved = self._move_in(root), True
            self.finished, self.begun = roots_at(self.location, root)
        except BaseException:
            self.lease.release()
            raise
        self.place = self.location / DRAFT if self.finished else self.location
        return self

    def __exit__(self, *error: object) -> None:
        if self.begun and self._scratched:
            with contextlib.suppress(OSError, JobError):
                self.lease.proof.check()
                (self.location / WORK / _SCRATCH).remove(patience=0)
        self.lease.release(removing=None if self.begun else self.location / WORK)
        if not self._was_there:
            self.location.remove_if_empty()

    def begin(self, kind: str, attributes: Root, *, afresh: bool) -> None:
        """Mark the place as an unfinished store. If `afresh`, what had been begun there goes."""
        self._refuse_collisions(own_names(attributes | {"kind": kind}))
        self.lease.proof.check()
        with writing(self.location):
            if self.begun and afresh:
                self._clear()
            elif self.finished and not self.begun:
                self.place.remove()  # what is left of a draft that has been moved in
            if self.finished:
                # So that zarr can list the finished store meanwhile.
                write_group(self.location / WORK)
            self.begun = write_root(self.place, kind, attributes | {"complete": False})

    def scratch(self, name: str) -> Location:
        """A place for an array that lasts as long as the lease."""
        self._scratched = True
        return self.location / WORK / _SCRATCH / name

    def abandon(self) -> None:
        """For a store that cannot be continued."""
        if self.begun:
            self.lease.proof.check()
            self._clear()
            (self.place / "zarr.json").remove()
            self.begun = None

    def commit(self, kind: str, attributes: Root) -> Root:
        """The new store is whole, and takes the place of any other. Gives its root."""
        self.lease.proof.check()
        with writing(self.location):
            if self.finished:
                arriving = sorted(set(self.place.names()) - {WORK, "zarr.json"})
                moving = {"in": arriving, "out": sorted(own_names(self.finished) - {*arriving})}
                marked = attributes | {"complete": False, "moving": moving}
                root = self._move_in(write_root(self.location, kind, marked))
            else:
                root = write_root(self.location, kind, attributes | {"complete": True})
        self.finished, self.begun = root, None
        return root

    def _move_in(self, root: Root) -> Root:
        """Safe to repeat: the next writer finishes a move that was cut off."""
        draft, moving = self.location / DRAFT, root.pop("moving")
        for name in moving["out"]:
            (self.location / name).remove()
        for name in set(moving["in"]).intersection(draft.names()):
            (draft / name).move_onto(self.location / name)
        root = write_root(self.location, root["kind"], root | {"complete": True})
        (draft / "zarr.json").remove()
        return root

    def _clear(self) -> None:
        assert self.begun is not None
        # The marks first, so that none outlasts what it stands for.
        for name in set((self.place / WORK).names()) - {WRITER, _SCRATCH}:
            (self.place / WORK / name).remove()
        for name in own_names(self.begun).intersection(self.place.names()):
            (self.place / name).remove()

    def _refuse_collisions(self, wanted: Collection[str]) -> None:
        there = self.finished or self.begun
        new = set(wanted) - own_names(there) if there else set()
        if new and (taken := sorted(new.intersection(self.location.names()))):
            raise InputError(
                f"{self.location} holds {', '.join(taken)}, which daskrecon did not write and "
                "would now replace; move that away, or choose another output"
            )
