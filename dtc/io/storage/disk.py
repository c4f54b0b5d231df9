"""Write a local file so that no reader, and no crash, ever finds a part of it."""

import errno
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)


@contextmanager
def _beside(path: str, data: bytes) -> Iterator[Path]:
    folder, name = os.path.split(path)
    scratch = Path(folder, f".{name[:100]}.{uuid.uuid4().hex}")
    try:
        scratch.write_bytes(data)
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def replace(path: str, data: bytes) -> None:
    with _beside(path, data) as scratch:
        scratch.replace(path)


def create(path: str, data: bytes) -> None:
    """Raises FileExistsError if it is there. A link is exclusive even over NFS."""
    with _beside(path, data) as scratch:
        try:
            os.link(scratch, path)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            Path(path).touch(exist_ok=False)
            scratch.replace(path)


class ForgivingFile(io.FileIO):
    """After a failure it takes writes into memory, so that its writer can finish in good order; `check` then raises."""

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
