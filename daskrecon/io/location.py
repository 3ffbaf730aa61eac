"""A folder at a path or an fsspec URL, and the small files in it."""

import contextlib
import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import fsspec
import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError, JobError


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
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def _filesystem(self) -> Any:
        try:
            filesystem = fsspec.filesystem(fsspec.utils.get_protocol(self.url))
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be reached: {error}") from None
        filesystem.invalidate_cache()
        return filesystem

    def exists(self) -> bool:
        return (
            os.path.lexists(self.url) if self.is_local else bool(self._filesystem.exists(self.url))
        )

    def is_file(self) -> bool:
        return bool(self._filesystem.isfile(self.url))

    def names(self) -> list[str]:
        """What the folder holds; nothing if it is missing."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.url))
            return sorted(os.path.basename(p) for p in self._filesystem.ls(self.url, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self) -> bytes:
        return bytes(self._filesystem.cat_file(self.url))

    def write(self, content: bytes | memoryview, *, exclusive: bool = False) -> None:
        """All or nothing. With `exclusive`, raise FileExistsError instead of replacing."""
        if not self.is_local:
            self._filesystem.pipe_file(
                self.url, bytes(content), mode="create" if exclusive else "overwrite"
            )
            return
        target = Path(self.url)
        target.parent.mkdir(parents=True, exist_ok=True)
        if exclusive:
            with target.open("xb") as file:
                file.write(content)
            return
        with self._replacing() as file:
            file.write(content)

    @contextlib.contextmanager
    def _replacing(self) -> Iterator[BinaryIO]:
        if not self.is_local:
            yield (content := io.BytesIO())
            self.write(content.getbuffer())
            return
        partial = Path(self.url).with_name(f".{uuid.uuid4().hex}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(self.url)
        finally:
            partial.unlink(missing_ok=True)

    def remove(self) -> None:
        # Not the filesystem's `rm`, which would take brackets in a name for a pattern.
        if not self.is_local:
            filesystem = self._filesystem
            for path in filesystem.find(self.url):
                with contextlib.suppress(FileNotFoundError):
                    filesystem.rm_file(path)
        elif os.path.isdir(self.url) and not os.path.islink(self.url):
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            Path(self.url).unlink(missing_ok=True)

    def write_arrays(self, arrays: Mapping[str, Any]) -> None:
        with self._replacing() as file:
            np.savez(file, allow_pickle=False, **arrays)

    def read_arrays(self) -> dict[str, Array] | None:
        """None if the file is missing or fails its checksums."""
        try:
            with self._filesystem.open(self.url) as file, np.lib.npyio.NpzFile(file) as arrays:
                return {name: arrays[name] for name in arrays.files}
        except (FileNotFoundError, zipfile.BadZipFile, ValueError, EOFError):
            return None


@contextlib.contextmanager
def writing(place: object) -> Iterator[None]:
    """Turn a full disk, or any other failure to write, into an error that says what to do."""
    try:
        yield
    except OSError as error:
        raise JobError(
            f"cannot write {place}: {error.strerror or error}. Nothing there reads as finished; "
            "make room or mend the cause, and run the same job again"
        ) from error
