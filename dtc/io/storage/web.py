"""A web server's files, whose login and query are added only as each request is sent. It needs the extra `http`."""

from typing import Any

import aiohttp
import yarl
from fsspec.implementations.http import HTTPFileSystem


class WebFileSystem(HTTPFileSystem):
    """Libraries see, and print, only plain addresses. Every key of a Zarr store is requested with the same query."""

    def __init__(self, origin: str, login: str = "", query: str = "", **options: Any) -> None:
        # Time out on silence but not on a long download, and turn off compression, which would break byte ranges.
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=20, sock_read=60)
        defaults = {"client_kwargs": {"timeout": timeout, "headers": {"Accept-Encoding": "identity"}}}
        super().__init__(**defaults | options)
        self._origin, self._login, self._query = origin, login, query

    def encode_url(self, url: str) -> yarl.URL:
        if not f"{url}/".startswith(f"{self._origin}/"):  # a link to another server gets no secret
            return yarl.URL(url)
        plain = yarl.URL(url.replace("://", f"://{self._login}", 1))
        return yarl.URL(f"{plain}?{self._query}", encoded=True) if self._query else plain
