"""Building a system matrix into a store of the user's, block by block on the workers."""

import numpy as np

from daskrecon.cluster.site import open_site
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.retrying import writing
from daskrecon.operators.blocks import LAYOUT_VERSION, BlockSource
from daskrecon.plans.options import Running
from daskrecon.scanners import geometry_from_json
from daskrecon.scanners.registry import scanner_of
from daskrecon.stores.lease import Proof
from daskrecon.stores.location import Location
from daskrecon.stores.matrices import StoredBlocks, create_blocks
from daskrecon.stores.root import Seal, open_root
from daskrecon.stores.writer import StoreWriter, check_target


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
    seal = Seal.of(location, root)
    blocks = StoredBlocks(location, scanner.partition(), key, nbytes, origin, seal)
    return geometry, blocks, is_users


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
    with open_site(options) as site, writing(location), StoreWriter(location) as writer:
        runner, proof = site.start(), writer.lease.proof
        runner.everywhere(proof.check)
        writer.begin("matrix", root, afresh=(writer.begun or {}).get("key") != origin.key)
        create_blocks(writer.place, origin)
        stored = StoredBlocks(writer.place, origin.partition, origin.key, origin.nbytes, None)
        shared, places = runner.share("matrix", origin), np.ndindex(origin.partition.shape)
        runner.map("build-block", _build, ((shared, stored, proof, *at) for at in places))
        writer.commit("matrix", root)


def _build(
    origin: BlockSource, stored: StoredBlocks, proof: Proof, view_range: int, band: int
) -> None:
    if stored.read(view_range, band) is None:
        block = origin.block(view_range, band)
        proof.check()
        stored.write(view_range, band, block)
