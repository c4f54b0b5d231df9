"""Write local files atomically and durably, so that neither a reader nor a power cut ever finds part of one."""

import errno
import gc
import io
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

Done = TypeVar("Done")
_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)
_NO_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # from a file system that has no such request
_PAUSES = (0.0, 0.05, 0.25, 1.0)  # seconds before each further attempt


def may_be_in_use(error: BaseException) -> bool:
    """Tell whether Windows may have refused because the file is open, which stops it being renamed or deleted."""
    return os.name == "nt" and isinstance(error, PermissionError)


def patiently(action: Callable[..., Done], *arguments: Any) -> Done:
    """Call `action`, and on Windows retry while a virus scanner or another reader briefly has the file open."""
    for pause in _PAUSES:
        try:
            return action(*arguments)
        except OSError as error:
            if not may_be_in_use(error):
                raise
        gc.collect()  # closes the files of data sets that are no longer in use
        time.sleep(pause)
    return action(*arguments)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def sync_folder(path: str) -> None:
    """Wait until the names in a folder are on the disk. Windows has no way to ask for that."""
    if os.name == "nt":
        return
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # a folder that may be written to, but not listed
        return
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def make_folders(path: str) -> None:
    """Make a folder and any missing parents, and wait until they are on the disk."""
    new = [folder for folder in (Path(path), *Path(path).parents) if not folder.exists()]
    os.makedirs(path, exist_ok=True)
    for folder in new:
        sync_folder(str(folder.parent))


def move(source: str, path: str) -> None:
    """Put a finished file in place of `path`, once its contents are on the disk."""
    with patiently(open, source, "rb+") as file:
        _sync(file.fileno())
    patiently(os.replace, source, path)
    sync_folder(os.path.dirname(path))


@contextmanager
def _beside(path: str, data: bytes, durable: bool) -> Iterator[Path]:
    folder, name = os.path.split(path)
    scratch = Path(folder, f".{name[:12]}.{uuid.uuid4().hex[:16]}")  # short, as Windows limits a path's length
    try:
        with scratch.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                _sync(file.fileno())
        yield scratch
    finally:
        patiently(lambda: scratch.unlink(missing_ok=True))
    if durable:
        sync_folder(folder or ".")


def replace(path: str, data: bytes, durable: bool = True) -> None:
    with _beside(path, data, durable) as scratch:
        patiently(os.replace, scratch, path)


def create(path: str, data: bytes, durable: bool = True) -> bool:
    """Write a file unless it exists, and return whether it was written. A hard link is exclusive even over NFS."""
    with _beside(path, data, durable) as scratch, suppress(FileExistsError):
        try:
            os.link(scratch, path)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            Path(path).touch(exist_ok=False)
            patiently(os.replace, scratch, path)
        return True
    return False


class ForgivingFile(io.FileIO):
    """A file that keeps writes in memory after one fails, so that its writer can close cleanly. `check` then raises."""

    def __init__(self, path: str, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    def write(self, data: Any) -> int:
        start, whole = self.tell(), memoryview(data).cast("B")
        try:
            while self.failure is None and (done := self.tell() - start) < len(whole):
                super().write(whole[done:])
        except OSError as error:
            self.failure = error
        if self.failure is not None:
            self._unwritten.append((start, bytes(whole)))
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, whole = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(whole) or 0
        for offset, data in self._unwritten:
            if (first := max(start, offset)) < (last := min(start + len(whole), offset + len(data))):
                whole[first - start : last - start] = data[first - offset : last - offset]
                count = max(count, last - start)
        return count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0
