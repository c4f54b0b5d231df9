"""The addresses and storage options that a catalog may give. Others could make fsspec import or run something."""

import re
from typing import Any

from dtc.messages import InputError

_PROTOCOLS = ("s3", "s3a", "gs", "gcs", "http", "https", "ftp", "az", "abfs", "abfss", "file", "memory")
_LOGINS = ("anon", "key", "secret", "token", "profile", "username", "password", "project", "access", "requester_pays")
_AZURE = ("account_name", "account_key", "sas_token", "connection_string", "tenant_id", "client_id", "client_secret")
_CONNECTION = ("endpoint_url", "region_name", "use_ssl", "ssl", "verify", "headers", "cookies", "params", "trust_env")
_TUNING = ("block_size", "default_block_size", "default_fill_cache", "use_listings_cache", "version_aware", "timeout")
_BOTOCORE = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token", "signature_version", "s3", "retries")
_PATIENCE = ("connect_timeout", "read_timeout", "max_pool_connections", "ignore_configured_endpoint_urls")
_OPTIONS = (*_LOGINS, *_AZURE, *_CONNECTION, *_TUNING, *_BOTOCORE, *_PATIENCE)
_GROUPS = ("client_kwargs", "config_kwargs")


def protocols_in(url: str) -> list[str]:
    """Return each protocol of an address, which fsspec lets one chain with `::`."""
    if "://" not in url[2:]:
        return []
    links = [url] if re.match("https?://", url) else url.split("::")
    return [link.partition("://")[0] for link in links]


def require_plain_address(url: str, catalog_folder: str) -> None:
    """Refuse a protocol that is neither a plain file service nor the one by which the user opened the catalog."""
    for protocol in protocols_in(url.removeprefix("simplecache::")):
        if protocol not in (*_PROTOCOLS, *protocols_in(catalog_folder)):
            raise InputError(
                f"A catalog cannot use the protocol {protocol[:30]}, as that would load other code. Use a path or one "
                f"of {', '.join(_PROTOCOLS)}; or give the address in place of the entry."
            )


def require_plain_options(options: Any) -> None:
    if not isinstance(options, dict):
        raise InputError("A catalog's storage_options should hold names, each written `name: value`.")
    for name, value in options.items():
        if name in _GROUPS:
            require_plain_options(value)
        elif name not in _OPTIONS or (name, value) == ("token", "browser"):
            raise InputError(
                f"A catalog cannot set the storage option {name} like this, as that could run code. Give only "
                "credentials, an endpoint, headers and timeouts, and put the rest in fsspec's own configuration."
            )


def at_provider(url: str) -> dict[str, Any]:
    """Return the options that seek a public bucket at Amazon or Google, whatever endpoint the user has configured."""
    if url.startswith("s3://"):
        return {
            "endpoint_url": None,
            "client_kwargs": {"region_name": "us-east-1"},  # which redirects to the bucket's own region
            "config_kwargs": {"ignore_configured_endpoint_urls": True},
        }
    return {"endpoint_url": "https://storage.googleapis.com"} if url.startswith("gs://") else {}
