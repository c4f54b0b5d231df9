"""Refuse a Zarr store whose codecs could run code, such as `pickle`, before any chunk of it is decoded."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dtc.messages import InputError, listed

_METADATA = (".zarray", ".zmetadata", "zarr.json")
_CODEC_KEYS = ("compressor", "compressors", "filters", "codecs", "index_codecs")
_COMPRESSORS = ("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd")
_FILTERS = (
    "astype",
    "base64",
    "bitround",
    "categorize",
    "delta",
    "fixedscaleoffset",
    "packbits",
    "quantize",
    "shuffle",
)
_LAYOUTS = ("bytes", "endian", "sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8")
_CHECKSUMS = ("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3")
_PLAIN = frozenset((*_COMPRESSORS, *_FILTERS, *_LAYOUTS, *_CHECKSUMS))


def require_plain_codecs(store: str, key: str, content: Any) -> None:
    """Check the buffer that a store is about to give Zarr for a key, if that key describes arrays."""
    if content is None or not key.endswith(_METADATA):
        return
    documents: list[dict[str, Any]] = []
    with suppress(ValueError):  # Zarr reports what is not JSON
        json.loads(content.to_bytes(), object_hook=lambda one: documents.append(one) or one)  # type: ignore[func-returns-value]
    named = {name for one in documents if "shape" in one for part in _CODEC_KEYS for name in _names(one.get(part))}
    if others := sorted(name for name in named if name.removeprefix("numcodecs.") not in _PLAIN):
        raise InputError(
            f"{store}: {key} names the codec {listed(others)}, which could run code, so dtc does not read it. "
            "Ask for the data with a plain compressor, such as Blosc or Zstandard."
        )


def _names(codecs: Any) -> Iterator[str]:
    if isinstance(codecs, str):
        yield codecs
    elif isinstance(codecs, list):
        for codec in codecs:
            yield from _names(codec)
    elif isinstance(codecs, dict):
        for key in ("id", "name", "configuration", *_CODEC_KEYS):
            yield from _names(codecs.get(key))
