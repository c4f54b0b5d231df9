"""Mark, remove and replace a Zarr store, in steps of which any may be the last."""

import json
import os
import shutil
from collections.abc import Callable
from typing import Any

from dtc.io.provenance import COMPLETE, KIND
from dtc.io.storage.locations import Location
from dtc.io.storage.remote import for_each

PARTIAL, PROGRESS = ".partial", "/.dtc-done"
_MARKS = ("/.zmetadata", "/.zattrs")  # xarray takes the attributes from the first, and dtc checks both
_SUCCEEDED = "dtc_succeeded"  # of a store whose whole successor is being copied over it
_ASIDE = ".dtc-replaced"
_COPIES_AT_A_TIME = 256


def stored_attrs(store: Location) -> dict[str, Any]:
    """The root's attributes, if it has any. Storage that fails is an error, or a result could pass for absent."""
    try:
        attrs = json.loads(store.fs.cat_file(f"{store.path}/.zattrs"))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return {}
    return attrs if isinstance(attrs, dict) else {}


def read_attrs(store: Location) -> dict[str, Any]:
    """The root's attributes, as far as they can be read."""
    try:
        return stored_attrs(store)
    except OSError:
        return {}


def whole_copy(store: Location) -> Location:
    """Where to read it: while it is being replaced on an object store, that is its successor."""
    if store.is_local or store.url.startswith("http") or _SUCCEEDED not in read_attrs(store):
        return store
    return store.with_suffix(PARTIAL)


def holds_anything(store: Location) -> bool:
    """A run that is killed as it begins can leave an empty folder, or one with a part of the first file."""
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


def keys_in(folder: Location) -> list[str]:
    """Each begins with a slash."""
    return [path.removeprefix(folder.path) for path in folder.fs.find(folder.path)]


def remove_folder(folder: Location) -> None:
    if not folder.is_local:  # fsspec's own rm would read brackets in a name as a pattern
        for_each(lambda key: folder.with_suffix(key).unlink(), keys_in(folder))
    elif os.path.isdir(folder.path):
        shutil.rmtree(folder.path, ignore_errors=True)  # a dead run's task may add a file meanwhile
        if os.path.isdir(folder.path):
            shutil.rmtree(folder.path)


def remove(store: Location) -> None:
    """First goes what says that any of it is finished, and last what says that it is dtc's."""
    if not store.exists():
        return
    store.with_suffix(_MARKS[0]).unlink()
    remove_folder(store.with_suffix(PROGRESS))
    if store.is_local:
        for name in set(os.listdir(store.path)) - {".zattrs"}:
            (remove_folder if os.path.isdir(f"{store.path}/{name}") else Location.unlink)(store.with_suffix(f"/{name}"))
    else:
        for_each(lambda key: store.with_suffix(key).unlink(), [key for key in keys_in(store) if key not in _MARKS])
    remove_folder(store)


def replace(store: Location, confirm: Callable[[], None]) -> None:
    """Put its whole successor in its place. `confirm` raises if this run is no longer the one to do so."""
    confirm()
    successor = store.with_suffix(PARTIAL)
    if store.is_local:
        os.rename(store.path, aside := store.hidden(_ASIDE).path)
        try:
            os.rename(successor.path, store.path)
        except BaseException:
            if not store.exists():
                os.rename(aside, store.path)
            raise
    else:
        # An object store cannot rename. This one request turns dtc's readers from the old result to the new.
        notice = {KIND: stored_attrs(successor)[KIND], COMPLETE: 0, _SUCCEEDED: 1}
        store.with_suffix(_MARKS[1]).write_bytes(json.dumps(notice).encode())


def finish_replacing(store: Location, confirm: Callable[[], None]) -> None:
    """What `replace` leaves to do, be it this run's or that of one that was cut short."""
    if store.is_local:
        if (aside := store.hidden(_ASIDE)).exists():
            remove_folder(aside) if store.exists() else os.rename(aside.path, store.path)
        return
    successor = store.with_suffix(PARTIAL)
    if _SUCCEEDED not in (notice := stored_attrs(store)) or not is_whole(successor):
        return

    def copy(key: str) -> None:
        store.fs.cp_file(successor.path + key, store.path + key)

    # Other readers find no arrays meanwhile, and so never a mixture of the two results.
    emptied = {"metadata": {".zgroup": {"zarr_format": 2}, ".zattrs": notice}, "zarr_consolidated_format": 1}
    store.with_suffix(_MARKS[0]).write_bytes(json.dumps(emptied).encode())
    keys = [key for key in keys_in(successor) if key not in _MARKS and not key.startswith(PROGRESS)]
    for first in range(0, len(keys), _COPIES_AT_A_TIME):
        confirm()
        for_each(copy, keys[first : first + _COPIES_AT_A_TIME])
    confirm()
    for_each(lambda key: store.with_suffix(key).unlink(), sorted(set(keys_in(store)) - {*keys, *_MARKS}))
    for mark in _MARKS:
        copy(mark)
    remove(successor)
