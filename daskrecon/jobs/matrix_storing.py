"""Building a system matrix into a store of the user's, block by block on the workers."""

import numpy as np

from daskrecon.errors import InputError
from daskrecon.geometry import geometry_from_json
from daskrecon.geometry.base import Geometry
from daskrecon.io.lease import Lease
from daskrecon.io.location import Location, writing
from daskrecon.io.matrix_store import StoredBlocks, create_blocks
from daskrecon.io.stores import WORK, check_target, open_root, write_root
from daskrecon.jobs.cluster import open_site
from daskrecon.jobs.options import Running
from daskrecon.operators.blocks import LAYOUT_VERSION, BlockSource
from daskrecon.operators.scanners import scanner_of


def open_matrix(location: Location) -> tuple[Geometry, BlockSource, bool]:
    """The geometry, the blocks, and whether they are the user's own."""
    root = open_root(location, "matrix")
    try:
        geometry, is_users = geometry_from_json(root["geometry"]), root["is_users"]
        layout, key, nbytes = root["layout_version"], root["key"], int(root["nbytes"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} is damaged: its attributes lack {error}") from None
    if layout != LAYOUT_VERSION:
        raise InputError(f"{location} has layout_version {layout}; upgrade daskrecon")
    scanner = scanner_of(geometry)
    origin = None if is_users else scanner.blocks()
    return geometry, StoredBlocks(location, scanner.partition(), key, nbytes, origin), is_users


def store_matrix(
    location: Location, geometry: Geometry, origin: BlockSource, is_users: bool, options: Running
) -> None:
    earlier = check_target(location, "matrix")
    if earlier and not options.overwrite:
        if earlier.get("key") != origin.key:
            raise InputError(f"{location} holds another matrix; pass overwrite=True to replace it")
        if earlier.get("complete"):
            return
    root = {"geometry": geometry.to_json(), "key": origin.key, "nbytes": origin.nbytes}
    root |= {"layout_version": LAYOUT_VERSION, "is_users": is_users}
    stored = StoredBlocks(location, origin.partition, origin.key, origin.nbytes, None)
    with open_site(options) as site:
        runner, lease = site.start(), Lease(location)
        try:
            runner.everywhere(lease.proof.check)
            with writing(location):
                write_root(location, "matrix", root | {"complete": False})
                (location / "blocks").remove()
                create_blocks(location, origin)
                shared, places = runner.share("matrix", origin), np.ndindex(origin.partition.shape)
                runner.fetch(
                    [runner.call("build-block", _build, shared, stored, *at) for at in places]
                )
                write_root(location, "matrix", root | {"complete": True})
        finally:
            lease.release()
    (location / WORK).remove()


def _build(origin: BlockSource, stored: StoredBlocks, view_range: int, band: int) -> None:
    stored.write(view_range, band, origin.block(view_range, band))
