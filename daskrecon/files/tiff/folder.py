"""Which of a folder's TIFF files are projections, flats and darks, as far as names can say."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from daskrecon.errors import InputError
from daskrecon.files.base import Reading, files_in, first_bytes
from daskrecon.files.exposures import NOUNS
from daskrecon.files.tiff.order import NUMBER

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SUFFIXES = (".tif", ".tiff")
_ENDINGS = "(s|fields?|current|images?|img|frames?|ref|scan|before|after|start|end|[ab])?"
# A word that names a role, and the letters that may only happen to.
_WORDS = {
    "blank": f"(pre|post|ref)?(flat|white|blank){_ENDINGS}|ob|io|ff",
    "dark": f"(pre|post|ref)?dark{_ENDINGS}",
}
_LETTERS = {"blank": "flat|white|blank", "dark": "dark"}
_SHORT_DARK = r"d[cfi](?![a-z])"
_FILLERS = "fields?|current|images?|before|after|pre|post|start|end"

Series = dict[str, list[Path]]


def _is_tiff(path: Path) -> bool:
    """One that is named like a TIFF counts too: a damaged frame must not just go missing."""
    return path.suffix.lower() in _SUFFIXES or first_bytes(path, 4) in MARKS


def _subfolders(folder: Path) -> list[str]:
    """Those with TIFFs in them."""
    return [
        name
        for name in sorted(_listing(folder)[1])
        if name[0] != "."
        and any(each.lower().endswith(_SUFFIXES) for each in _listing(folder / name)[2])
    ]


def _listing(folder: Path) -> tuple[str, list[str], list[str]]:
    """As `os.walk` gives it; empty for a folder that may not be read."""
    return next(os.walk(folder), ("", [], []))


def holds_tiffs(folder: Path) -> bool:
    return any(map(_is_tiff, files_in(folder))) or bool(_subfolders(folder))


def list_series(folder: Path, reading: Reading) -> Series:
    """The files by their names less the numbers. All else in the folder is named."""
    series: Series = {}
    others = []
    for path in files_in(folder):
        if _is_tiff(path):
            series.setdefault(NUMBER.sub("#", path.stem.lower()), []).append(path)
        else:
            others.append(path.name)
    for path in folder.iterdir():
        if path.suffix.lower() in _SUFFIXES and not path.exists():
            raise InputError(f"{path} links to {path.readlink()}, which is missing; copy it along")
    if others:
        reading.assumed.append(f"these files are no TIFFs, and not read: {', '.join(others):.200}")
    return series


def name_subfolders(folder: Path, reading: Reading, in_use: Iterable[Any] = ()) -> None:
    """`in_use` is what the flags name, which may be some of them."""
    used = {Path(each).resolve() for each in in_use if isinstance(each, str | os.PathLike)}
    if below := [name for name in _subfolders(folder) if (folder / name).resolve() not in used]:
        reading.doubt_values(
            f"the TIFFs in the subfolders {', '.join(below):.200} are not read; one with flats or "
            "darks serves as --blank or --dark"
        )


def _words(name: str) -> list[str]:
    # What has had its dark taken off is no dark.
    return re.findall("[a-z]+", re.sub("dark[ _-]?(corr|sub)[a-z]*", "", name))


def _role(name: str, shared: set[str]) -> tuple[str | None, bool]:
    """The layer that a series is named like, and whether by a whole word."""
    words = [word for word in _words(name) if word not in shared]
    for layer in "dark", "blank":
        if any(re.fullmatch(_WORDS[layer], word) for word in words):
            return layer, True
    if re.match(_SHORT_DARK, name):
        return "dark", True
    found = [layer for layer in _LETTERS if re.search(_LETTERS[layer], " ".join(words))]
    return (found[0] if found else None), False


def _is_bare(name: str, shared: set[str]) -> bool:
    """Whether it says a role and nothing of its own, as no sample's name does."""
    pattern = "|".join([*_WORDS.values(), _SHORT_DARK, _FILLERS, *shared])
    return _role(name, shared)[1] and all(re.fullmatch(pattern, word) for word in _words(name))


def _extends(name: str, roles: dict[str, tuple[str | None, bool]]) -> bool:
    """Whether it is a sample's name and then a whole word, as boneflat is beside bone."""
    samples = ["".join(_words(each)) for each, (role, _) in roles.items() if not role]
    return any(_role("".join(_words(name)).removeprefix(each), set())[1] for each in samples)


def sort_series(
    folder: Path, series: Series, layer: str | None, reading: Reading
) -> dict[str, Series]:
    """The series by role; the projections are under "counts". `layer` is all that is sought."""
    # A word in every name, as in white_oak and white_oak_dark, is the sample's.
    shared = set.intersection(*(set(_words(name)) for name in series)) if series else set()
    below = _subfolders(folder)
    if any(_is_bare(name, set()) for name in series) or (below and len(series) == 1):
        shared = set()
    roles = {name: _role(name, shared) for name in series}
    if layer and len(series) > 1 and not any(role == layer for role, _ in roles.values()):
        roles = {name: _role(name, set()) for name in series}
    samples = [name for name in series if not _is_bare(name, shared)]
    if below:
        # The projections are more likely to be down there than to be named like a role.
        samples = [name for name in samples if not roles[name][1]]
    if samples and not layer and all(role for role, _ in roles.values()):
        # Then a sample is named like a role: the longest series that could be one.
        chosen = max(samples, key=lambda name: (not roles[name][1], len(series[name])))
        if roles[chosen][1]:
            reading.doubt_values(
                f"the files {chosen} are named like {NOUNS[roles[chosen][0] or '']}s, but are "
                "taken for the projections, as no others could be"
            )
        roles[chosen] = None, True
    elif len(series) == 1 and not (layer or samples or below):
        # There is nothing else that the user could have meant.
        reading.conflict(f"the files {', '.join(series)} are not named like projections")
        return {"counts": series}
    found: dict[str, Series] = {}
    for name, (role, is_word) in roles.items():
        found.setdefault(role or "counts", {})[name] = series[name]
        if role and not is_word and layer in (None, role) and not _extends(name, roles):
            reading.doubt_values(
                f"the files {name} are taken as --{role} by a part of a word alone; if they are "
                "something else, move them away"
            )
    if (layer or "counts") not in found and "counts" not in found:
        raise _nothing_to_read(folder, series, layer)
    return found


def _nothing_to_read(folder: Path, series: Series, layer: str | None) -> InputError:
    held = f"only {', '.join(series):.200}" if series else "no TIFFs itself"
    below = ", ".join(_subfolders(folder))
    advice = f"name the one of its subfolders that does ({below:.200})" if below else "name another"
    return InputError(
        f"{folder} should hold {NOUNS.get(layer or '', 'projection')}s, but by their names holds "
        f"{held}; {advice}. A folder with flats or darks serves as --blank or --dark"
    )


def only_series(folder: Path, series: Series) -> list[Path]:
    if not series:
        raise _nothing_to_read(folder, series, None)
    if len(series) != 1:
        raise InputError(
            f"{folder} should hold one numbered series of frames, but holds "
            f"{', '.join(series):.200}; move the others away, and name any that are flats or "
            "darks as --blank or --dark"
        )
    return next(iter(series.values()))
