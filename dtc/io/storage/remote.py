"""Read over a network, with a few retries and with errors that name the address."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from fsspec.spec import AbstractBufferedFile
from zarr.storage import FsspecStore

from dtc.cluster.failures import RunFailure
from dtc.cluster.zarr_codecs import require_plain_codecs
from dtc.redaction import redacted_url, scrubbed

Item = TypeVar("Item")
Result = TypeVar("Result")
PAUSES = (0.3, 1.2)  # seconds before each retry over HTTP; the S3 and GCS clients have their own retries
CONFLICT_PAUSES = (0.05, 0.2, 0.8, 2.0, 5.0)
_BLOCK_BYTES = 2**21
_REQUESTS_AT_ONCE = 16


def for_each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function to several items at once, in threads, because each call may wait for a server."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(function, items))


def is_storage_failure(error: BaseException) -> bool:
    """Recognise an error of a disk or an object store. Their clients' exceptions share no base class."""
    return isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp", "gcsfs", "fsspec"))


def cause_of(error: BaseException) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return scrubbed(" ".join(text.split()))[:300]


def is_transient(error: BaseException) -> bool:
    """Tell whether a retry may help, as after a dropped connection or from a busy server."""
    status = getattr(error, "status", None)
    if isinstance(status, int):
        return status >= 500 or status in (408, 429)
    return is_storage_failure(error) and not isinstance(error, FileNotFoundError | PermissionError)


def retried(call: Callable[[], Result], url: str) -> Result:
    for pause in PAUSES if url.startswith("http") else ():
        try:
            return call()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return call()


def created(write: Callable[[], object]) -> bool:
    """Make a conditional write, and return False if the object exists.

    gcsfs raises FileExistsError for any status 412. s3fs does so only if the reply names the condition, which MinIO's
    does not. S3 answers 409 to a write that overlaps another request for the same object, and asks for a retry.
    """
    pauses = list(CONFLICT_PAUSES)
    while True:
        try:
            write()
            return True
        except FileExistsError:
            return False
        except OSError as error:
            reply = getattr(error.__cause__, "response", None) or {}
            status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(reply, dict) else None
            if status == 412:
                return False
            if status != 409 or not pauses:
                raise
        time.sleep(pauses.pop(0))


class RemoteFile(AbstractBufferedFile):
    """A file whose bytes come from `fetch(start, stop)`. It can be pickled for a worker."""

    def __init__(self, name: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._fetch, self._whole = fetch, b""
        super().__init__(None, name, "rb", _BLOCK_BYTES, cache_type="bytes", size=size)

    def _fetch_range(self, start: int, end: int) -> bytes:
        if not self._whole:
            data = self._fetch(start, end)
            if len(data) < self.size:
                return data
            self._whole = data  # a small file, or a server that ignores ranges
        return self._whole[start:end]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.size, self._fetch)

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


class RemoteStore(FsspecStore):
    """A Zarr store that raises an error for a chunk that cannot be fetched, and never reads it as missing data."""

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        pauses = list(PAUSES) if self.path.startswith("http") else []
        while True:
            try:
                found = await super().get(key, *arguments, **options)
                require_plain_codecs(self.path, key, found)
                return found
            except Exception as error:
                if not is_storage_failure(error):
                    raise
                if not (pauses and is_transient(error)):
                    name = redacted_url(self.fs.unstrip_protocol(self.path))
                    raise RunFailure(
                        f"{name}: could not read {key} ({cause_of(error)}). Check the connection, and try again."
                    ) from error
            await asyncio.sleep(pauses.pop(0))
