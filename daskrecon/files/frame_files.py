"""The further files of an image that was written with a file for each frame."""

import glob
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.files.base import frame_path


def frame_files(path: Path) -> list[Path]:
    """Those that follow `path`, in order."""
    if not path.suffix or not path.is_file():
        return []
    pattern = f"{glob.escape(path.stem)}_frame[0-9][0-9][0-9]*{glob.escape(path.suffix)}"
    names = (each.stem.removeprefix(f"{path.stem}_frame") for each in path.parent.glob(pattern))
    last = max((int(name) for name in names if name.isdecimal()), default=0)
    files = []
    for at in range(1, last + 1):
        files.append(frame_path(path, path.suffix, at))
        if not files[-1].exists():
            raise InputError(
                f"{path} has frames up to {last} beside it, but no {files[-1].name}; restore that, "
                "or move the later ones away"
            )
    return files
