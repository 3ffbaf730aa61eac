"""The command that shows and clears the cache."""

from typing import Annotated

import typer

from daskrecon.cli.terminal import reported, say
from daskrecon.errors import JobError
from daskrecon.text import as_columns, as_size, as_text


def cache(
    *,
    clear: Annotated[
        bool, typer.Option("--clear", help="First remove all entries that no job is using.")
    ] = False,
) -> None:
    """Show or clear this machine's cache. It holds the sorted events of list-mode files.

    DASKRECON_CACHE sets its folder, and DASKRECON_CACHE_SIZE the limit.
    """
    with reported():
        from daskrecon.folders import cache_folder
        from daskrecon.stores import caches

        limit = f"{as_size(caches.cache_limit())} for each kind but the kernels"
        facts, rows, cleared, stuck = {"folder": cache_folder(""), "limit": limit}, [], 0, []
        caches.tidy_cache()
        for kind in caches.KINDS:
            kept, in_use = [], []
            for entry in caches.entries(cache_folder(kind), kind):
                size = caches.bytes_in(entry)
                if clear and caches.remove_unused(entry):
                    cleared += size
                    continue
                kept.append(size)
                if caches.is_in_use(entry):
                    in_use.append(size)
                elif clear and entry.exists():
                    stuck.append(entry)
            used = f"{len(in_use)} ({as_size(sum(in_use))})" if in_use else "none"
            rows.append(
                {"kind": kind, "entries": len(kept), "size": as_size(sum(kept)), "in use": used}
            )
        say(as_text(facts | ({"cleared": as_size(cleared)} if clear else {})))
        say("\n" + as_columns(rows, ("kind", "entries", "size", "in use")))
        if stuck:
            raise JobError(
                f"{len(stuck)} unused entries could not be removed, such as {stuck[0]}; see "
                "whether you may write there"
            )
