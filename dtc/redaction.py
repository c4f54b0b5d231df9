"""Keep passwords, tokens and query values out of whatever dtc prints or stores."""

import functools
import hashlib
import re
from typing import Any
from urllib.parse import unquote

_CREDENTIAL = re.compile(r"(?i)secret|token|password|credential|signature|^sig$|.key|^x-amz-|^x-goog-|^expires$")
# The second form is a password that holds a slash, which is told from a port by not being a number.
_LOGIN = re.compile(r"(?<=://)(?:[^/?#]*@|[^/:?#\[]*:(?!\d+(?:[/?#]|$))[^@]{0,200}@(?:[^/?#]*@)?)")
_WEB = re.compile(r"(?i)https?://")
_ADDRESS = re.compile(r"(?i:https?)?://\S+")
_PUNCTUATION = ".,:;'\")]}>`"
_substitutes: dict[str, str] = {}


def is_web(url: str) -> bool:
    return bool(_WEB.match(url))


def is_credential(name: str) -> bool:
    """Tell whether a parameter's name shows that it only grants access, so that a new value means the same data."""
    return bool(_CREDENTIAL.search(name))


def redacted_url(url: str) -> str:
    """Remove one URL's user, password and query. Outside HTTP, a question mark with no `=` after it is a glob."""
    if "://" not in url:
        return url
    url = _LOGIN.sub("", url)
    if _WEB.search(url):
        return re.split(r"[?#]", url, maxsplit=1)[0]
    address, _, query = url.partition("?")
    return address if "=" in query else url


@functools.lru_cache(256)
def mark_of(secret: str) -> str:
    """Return a mark that tells values apart. It is short and slow to compute, so that it does not reveal a value."""
    return hashlib.pbkdf2_hmac("sha256", secret.encode(errors="replace"), b"dtc", 20_000).hex()[:8]


def query_mark(query: str) -> str:
    """Return the mark of what a query asks for, or nothing if it holds only credentials."""
    asked = [pair for pair in query.split("&") if pair and not is_credential(pair.partition("=")[0])]
    return mark_of("&".join(asked)) if asked else ""


def masked(name: str, value: str) -> str:
    """Return what stands for a parameter's secret value. A renewed credential must not change a result's identity."""
    return "***" if is_credential(name) else f"***{mark_of(value)}"


def masked_reference(reference: str) -> str:
    """Mask every value in `catalog:NAME?key=value`. Only the catalog can tell which of them are safe to show."""
    entry, sign, query = reference.partition("?")
    pairs = [pair.partition("=") for pair in query.split("&")[:50] if pair]
    return entry + sign + "&".join(f"{key}={masked(key, unquote(one))}" if has else "***" for key, has, one in pairs)


def substitute(address: str, shown: str) -> None:
    """Show another text from now on for the start of an address, whose path may hold a secret."""
    _substitutes[address] = shown


def scrubbed(text: str) -> str:
    """Redact every URL in a text."""

    def address(match: re.Match[str]) -> str:
        url = match[0].rstrip(_PUNCTUATION)
        return redacted_url(url) + match[0][len(url) :]

    if "://" not in text:
        return text
    text = _ADDRESS.sub(address, text)
    for secret in sorted(_substitutes, key=len, reverse=True):
        text = text.replace(secret, _substitutes[secret])
    return text


def scrubbed_values(value: Any) -> Any:
    """Redact every URL in nested lists and dictionaries."""
    if isinstance(value, dict):
        return {scrubbed_values(key): scrubbed_values(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [scrubbed_values(one) for one in value]
    return scrubbed(value) if isinstance(value, str) else value
