"""A folder at a path or an fsspec URL, and the small files in it. Brief failures are retried."""

import contextlib
import errno
import functools
import glob
import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.lazy.retrying import patiently
from daskrecon.stores.input_files import note_input

_SIGNED = "signed by"


def _remove_tree(path: str) -> None:
    """Files may vanish or turn up meanwhile. Any other failure must not pass for success."""
    for last in False, False, False, True:
        try:
            return shutil.rmtree(path)
        except OSError as error:
            if not os.path.lexists(path) and error.errno == errno.ENOENT:
                return None
            if last or error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise
    return None


@dataclass(frozen=True)
class Location:
    """Only the URL travels; credentials come from each machine's own fsspec settings."""

    url: str

    @classmethod
    def of(cls, place: Any) -> Self:
        if isinstance(place, cls):
            return place
        if not isinstance(place, str | os.PathLike) or not str(place):
            raise InputError(f"expected a path or a URL, but got {place!r:.60}")
        text = os.fspath(place).removeprefix("file://")
        url = text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))
        note_input(url)
        return cls(url)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def _filesystem(self) -> Any:
        import fsspec

        try:
            filesystem = fsspec.filesystem(self.url.split("://")[0])
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be reached: {error}") from None
        filesystem.invalidate_cache()
        return filesystem

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        return bool(patiently(self, lambda: self._filesystem.exists(self.url)))

    def is_file(self) -> bool:
        if self.is_local:
            return os.path.isfile(self.url)
        return bool(patiently(self, lambda: self._filesystem.isfile(self.url)))

    def names(self, patience: float | None = None) -> list[str]:
        """What the folder holds; nothing if it is missing."""

        def listed() -> list[str]:
            if self.is_local:
                return os.listdir(self.url)
            return [os.path.basename(each) for each in self._filesystem.ls(self.url, detail=False)]

        try:
            return sorted(patiently(self, listed, patience))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self, patience: float | None = None) -> bytes:
        if self.is_local:
            return patiently(self, Path(self.url).read_bytes, patience)
        return bytes(patiently(self, lambda: self._filesystem.cat_file(self.url), patience))

    def write(
        self, content: bytes | memoryview, *, exclusive: bool = False, patience: float | None = None
    ) -> None:
        """All or nothing. With `exclusive`, raise FileExistsError instead of replacing."""

        def put() -> None:
            if not self.is_local:
                mode = "create" if exclusive else "overwrite"
                self._filesystem.pipe_file(self.url, bytes(content), mode=mode)
            elif exclusive:
                Path(self.url).parent.mkdir(parents=True, exist_ok=True)
                with open(self.url, "xb") as file:
                    file.write(content)
            else:
                self._replace(lambda file: file.write(content))

        patiently(self, put, patience)

    def _replace(self, fill: Callable[[BinaryIO], object], mode: int = 0o666) -> None:
        partial = Path(self.url).with_name(f".{uuid.uuid4().hex}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(partial, "wb", opener=functools.partial(os.open, mode=mode)) as file:
                fill(file)
            partial.replace(self.url)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def remove(self, patience: float | None = None) -> None:
        def delete() -> None:
            if not self.is_local:
                self._remove_objects()
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                _remove_tree(self.url)
            else:
                Path(self.url).unlink(missing_ok=True)

        patiently(self, delete, patience)

    def _remove_objects(self) -> None:
        filesystem = self._filesystem
        paths = filesystem.find(self.url)
        # `rm` takes them all in one request, but would take brackets in a name for a pattern.
        if paths and not any(map(glob.has_magic, paths)):
            with contextlib.suppress(FileNotFoundError):
                return filesystem.rm(paths)
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                filesystem.rm_file(path)

    def remove_if_empty(self) -> None:
        if self.is_local:
            with contextlib.suppress(OSError):
                os.rmdir(self.url)

    def move_onto(self, other: "Location") -> None:
        """Replace a folder by this one. An object store cannot rename, so there this one stays."""

        def copy() -> None:
            filesystem = self._filesystem
            paths = filesystem.find(self.url)
            start = len(filesystem._strip_protocol(self.url))
            filesystem.copy(paths, [other.url + path[start:] for path in paths])

        def rename() -> None:
            Path(other.url).parent.mkdir(parents=True, exist_ok=True)
            os.rename(self.url, other.url)

        other.remove()
        patiently(self, rename if self.is_local else copy)

    def write_arrays(
        self, arrays: Mapping[str, Any], signed: str = "", *, private: bool = False
    ) -> None:
        def fill(file: BinaryIO) -> None:
            np.savez(file, allow_pickle=False, **arrays, **({_SIGNED: signed} if signed else {}))

        if self.is_local:
            return patiently(self, lambda: self._replace(fill, 0o600 if private else 0o666))
        fill(content := io.BytesIO())
        return self.write(content.getbuffer())

    def read_arrays(self, signed: str = "") -> dict[str, Array] | None:
        """None if the file is missing, fails its checksums, or is signed otherwise."""

        def load() -> dict[str, Array] | None:
            with (
                open(self.url, "rb") if self.is_local else io.BytesIO(self.read()) as file,
                np.lib.npyio.NpzFile(file) as arrays,
            ):
                found = {name: arrays[name] for name in arrays.files}
            return found if str(found.pop(_SIGNED, "")) == signed else None

        try:
            # Before Python 3.11.8, parsing a header can fail if another thread parses one too.
            for _ in range(3):
                with contextlib.suppress(SystemError):
                    return patiently(self, load)
            return patiently(self, load)
        except (FileNotFoundError, zipfile.BadZipFile, ValueError, EOFError):
            return None
