"""Mark, remove and replace Zarr stores, in an order that is safe if the run is killed after any step."""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from dtc.io.provenance import COMPLETE, JOB, KIND
from dtc.io.storage.checksums import SEAL
from dtc.io.storage.disk import patiently, sync_folder
from dtc.io.storage.locations import Location
from dtc.io.storage.remote import for_each

PARTIAL, PROGRESS = ".partial", "/.dtc-done"
_MARKS = ("/.zmetadata", "/.zattrs")  # xarray takes the attributes from the first, and dtc checks both
_SUCCEEDED = "dtc_succeeded"  # marks a store while its complete replacement is being copied over it
_ASIDE = ".dtc-replaced"
_COPIES_AT_A_TIME = 256


def stored_attrs(store: Location) -> dict[str, Any]:
    """Return the root's attributes, if any. A storage failure is raised, or a result could be mistaken for absent."""
    try:
        attrs = json.loads(store.fs.cat_file(f"{store.path}/.zattrs"))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return {}
    return attrs if isinstance(attrs, dict) else {}


def surviving_attrs(store: Location) -> dict[str, Any]:
    """Return the root's attributes or, if their file is damaged, the copy of them in a sealed store's metadata."""
    attrs = stored_attrs(store)
    if {KIND, JOB, COMPLETE} <= attrs.keys() or _SUCCEEDED in attrs:
        return attrs
    text = store.with_suffix(_MARKS[0]).read_if_present()
    with suppress(ValueError, KeyError, TypeError):
        consolidated = json.loads(text or b"")
        return dict(consolidated["metadata"][".zattrs"]) if SEAL in consolidated else attrs
    return attrs


def read_attrs(store: Location) -> dict[str, Any]:
    """Return the root's attributes, or none if they cannot be read."""
    try:
        return stored_attrs(store)
    except OSError:
        return {}


def whole_copy(store: Location) -> Location:
    """Return where to read a store. While it is being replaced on an object store, that is its replacement."""
    if store.is_local or store.url.startswith("http") or _SUCCEEDED not in read_attrs(store):
        return store
    return store.with_suffix(PARTIAL)


def holds_anything(store: Location) -> bool:
    """Tell whether a store has contents. The empty folder or scratch file that a killed run leaves does not count."""
    if store.is_local and os.path.isdir(store.path):
        return any(not name.startswith("..zattrs.") for name in os.listdir(store.path))
    return store.exists()


def is_whole(store: Location) -> bool:
    return stored_attrs(store).get(COMPLETE) == 1 and store.with_suffix(_MARKS[0]).exists()


def set_complete(store: Location, complete: bool) -> None:
    consolidated = json.loads(store.with_suffix(_MARKS[0]).read_bytes())
    consolidated["metadata"][".zattrs"] = attrs = consolidated["metadata"][".zattrs"] | {COMPLETE: int(complete)}
    for mark, content in zip(_MARKS, (consolidated, attrs), strict=True):
        store.with_suffix(mark).write_bytes(json.dumps(content).encode())


def _unlink(folder: Location, keys: Iterable[str]) -> None:
    for_each(Location.unlink, [folder.with_suffix(key) for key in sorted(keys)])


def remove_folder(folder: Location) -> None:
    if not folder.is_local:  # fsspec's own rm would read brackets in a name as a pattern
        _unlink(folder, folder.listing())
    elif os.path.islink(folder.path):
        os.unlink(folder.path)
    elif os.path.isdir(folder.path):
        shutil.rmtree(folder.path, ignore_errors=True)  # a dead run's task may add a file meanwhile
        if os.path.isdir(folder.path):
            patiently(shutil.rmtree, folder.path)


def remove(store: Location) -> None:
    """Delete a store. The marks of finished work go first, and the attributes that show it is dtc's go last."""
    if not store.exists():
        return
    store.with_suffix(_MARKS[0]).unlink()
    remove_folder(store.with_suffix(PROGRESS))
    if store.is_local:
        for name in set(os.listdir(store.path)) - {".zattrs"}:
            (remove_folder if os.path.isdir(f"{store.path}/{name}") else Location.unlink)(store.with_suffix(f"/{name}"))
    else:
        _unlink(store, store.listing().keys() - _MARKS)
    remove_folder(store)


def replace(store: Location, confirm: Callable[[], None]) -> None:
    """Put a store's complete replacement in its place. `confirm` raises if this run has lost the lock."""
    confirm()
    replacement = store.with_suffix(PARTIAL)
    if store.is_local:
        aside = store.hidden(_ASIDE).path
        patiently(os.rename, store.path, aside)
        try:
            patiently(os.rename, replacement.path, store.path)
        except BaseException:
            if not store.exists():
                patiently(os.rename, aside, store.path)
            raise
        sync_folder(os.path.dirname(store.path))  # before the earlier result is deleted
    else:
        # An object store cannot rename. This one request sends dtc's readers from the old result to the new one.
        notice = {KIND: stored_attrs(replacement)[KIND], COMPLETE: 0, _SUCCEEDED: 1}
        store.with_suffix(_MARKS[1]).write_bytes(json.dumps(notice).encode())


def finish_replacing(store: Location, confirm: Callable[[], None]) -> None:
    """Do what `replace` left to do, whether in this run or in one that was interrupted."""
    if store.is_local:
        if (aside := store.hidden(_ASIDE)).exists():
            remove_folder(aside) if store.exists() else patiently(os.rename, aside.path, store.path)
        return
    replacement = store.with_suffix(PARTIAL)
    notice = stored_attrs(store)
    if _SUCCEEDED not in notice or not is_whole(replacement):
        return

    def copy(key: str) -> None:
        store.fs.cp_file(replacement.path + key, store.path + key)

    # Other programs see no arrays during the copy, so they never read a mixture of the two results.
    emptied = {"metadata": {".zgroup": {"zarr_format": 2}, ".zattrs": notice}, "zarr_consolidated_format": 1}
    store.with_suffix(_MARKS[0]).write_bytes(json.dumps(emptied).encode())
    keys = [key for key in replacement.listing() if key not in _MARKS and not key.startswith(PROGRESS)]
    for first in range(0, len(keys), _COPIES_AT_A_TIME):
        confirm()
        for_each(copy, keys[first : first + _COPIES_AT_A_TIME])
    confirm()
    _unlink(store, store.listing().keys() - {*keys, *_MARKS})
    for mark in _MARKS:
        copy(mark)
    remove(replacement)
