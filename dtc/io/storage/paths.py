r"""The one convention for paths inside dtc, which is fsspec's: forward slashes on every system.

`C:\rain\a.csv` becomes `C:/rain/a.csv`, and `\\server\share` becomes `//server/share`. Windows accepts both forms.
`os.path` can split such a path, but whatever it joins or normalises must come back through this module.
"""

import os
import posixpath
import re

from dtc.redaction import redacted_url

_FORBIDDEN_ON_WINDOWS = re.compile(r'[<>:"|?*\\\0-\x1f]|^(?:con|prn|aux|nul|com[1-9]|lpt[1-9])(?=\.|$)', re.IGNORECASE)


def is_url(path: str) -> bool:
    """Tell a URL from a local path. One letter before `://` is a drive, not a protocol."""
    return path.find("://") > 1


def slashed(path: str) -> str:
    """Return a local path with forward slashes. Outside Windows, a backslash is part of a name and is kept."""
    return path.replace(os.sep, "/")


def resolved(path: str, folder: str = "") -> str:
    """Return an absolute path or a URL. A relative path starts at `folder`, or else at the working folder."""
    if path.startswith("file://"):
        path = path.removeprefix("file://")
        path = path[1:] if os.path.splitdrive(path[1:])[0].endswith(":") else path  # as in file:///C:/rain
    if is_url(path):
        return path.rstrip("/")
    path = os.path.expanduser(path)
    if is_url(folder) and not os.path.isabs(path):
        scheme, _, rest = folder.partition("://")
        return f"{scheme}://{posixpath.normpath(f'{rest}/{slashed(path)}')}"
    return slashed(os.path.abspath(os.path.join(folder, path)))


def canonical(path: str) -> str:
    """Return the same text for every spelling of one place: links are followed, and Windows ignores case."""
    path = resolved(path)
    return redacted_url(path) if is_url(path) else slashed(os.path.normcase(os.path.realpath(path)))


def relative(path: str, folder: str) -> str:
    """Return the way from a local folder to a path, or the path itself if it is on another drive."""
    try:
        return slashed(os.path.relpath(path, folder))
    except ValueError:
        return path


def forbidden_in(name: str) -> str | None:
    """Return the character or device name that this system does not allow in the name of a file, if there is one."""
    found = _FORBIDDEN_ON_WINDOWS.search(name) if os.name == "nt" else None
    return found[0] if found else None
