"""Read a catalog (Intake's version 1 YAML) as plain data. Nothing that it names is imported or called."""

import os
import re
from dataclasses import dataclass
from typing import Any

import yaml

from dtc.io import limits
from dtc.io.storage.locations import Location
from dtc.messages import InputError, note

_SHAPE = "A catalog is YAML with `sources:`, each with `driver:` and `args:`."
_SAVED_ENTRY = "intake.catalog.local.LocalCatalogEntry"  # Intake saves an entry as this class and its keywords
_PARAMETER_KEYS = ("description", "type", "default", "min", "max", "allowed")


@dataclass(frozen=True)
class Entry:
    """A source in a catalog, with its templates still to be filled in."""

    driver: str
    description: str
    arguments: dict[str, Any]
    parameters: dict[str, dict[str, Any]]
    metadata: dict[str, Any]
    folder: str  # CATALOG_DIR


class _Loader(yaml.SafeLoader):
    """YAML's plain types, and the tuples that Intake writes."""


_Loader.add_constructor("tag:yaml.org,2002:python/tuple", lambda loader, node: tuple(loader.construct_sequence(node)))  # type: ignore[arg-type]


def read_catalog(file: Location) -> dict[str, Entry]:
    document = _parsed(file)
    if not isinstance(document, dict):
        raise InputError(f"{file.name} is not a catalog. {_SHAPE}")
    metadata = _mapping(document, "metadata", file.name)
    if (document.get("version") or metadata.get("version") or 1) != 1:
        raise InputError(f"{file.name} is not in version 1 of Intake's format; later ones name code to run. {_SHAPE}")
    if "sources" not in document:
        raise InputError(f"{file.name} has no sources. {_SHAPE}")
    if document.get("plugins"):
        note(f"{file.name}: its plugins are not loaded. Only entries with dtc's drivers can be opened.")
    shared, sources = _parameters(metadata, file.name), _mapping(document, "sources", file.name)
    folder = file.url.rpartition("/")[0] + ("/" if file.is_local else "")  # as Intake writes it
    entries = {}
    for name in sources:
        where = f"{file.name}: {name}"
        source = _mapping(sources, name, file.name)
        if source.get("cls") == _SAVED_ENTRY:
            source = _mapping(source, "kwargs", where)
        if not (driver := source.get("driver") or source.get("cls")):
            raise InputError(f"{where} has no driver. {_SHAPE}")
        entries[name] = Entry(
            driver if isinstance(driver, str) else "of several classes",
            str(source.get("description") or "").strip(),
            _mapping(source, "args", where),
            shared | _parameters(source, where),
            {key: one for key, one in _mapping(source, "metadata", where).items() if key != "catalog_dir"},
            folder,
        )
    return entries


def _mapping(parent: dict[str, Any], key: str, where: str) -> dict[str, Any]:
    found = parent.get(key) or {}
    if not (isinstance(found, dict) and all(isinstance(name, str) for name in found)):
        raise InputError(f"{where}: `{key}` should hold names, each written `name: value`. {_SHAPE}")
    return found


def _parameters(owner: dict[str, Any], where: str) -> dict[str, dict[str, Any]]:
    saved = owner.get("parameters")
    if isinstance(saved, list) and all(isinstance(one, dict) and "kwargs" in one for one in saved):
        owner = {"parameters": {str(_mapping(one, "kwargs", where).get("name")): one["kwargs"] for one in saved}}
    declared = _mapping(owner, "parameters", where)
    return {name: {key: _mapping(declared, name, where).get(key) for key in _PARAMETER_KEYS} for name in declared}


def _parsed(file: Location) -> Any:
    content = file.head(limits.CATALOG_BYTES)
    if len(content) == limits.CATALOG_BYTES:
        raise InputError(f"{file.name} is too large to be a catalog. {_SHAPE}")
    try:
        loader = _Loader(content.replace(b"!template ", b""))  # a tag of Intake's first releases
        root = loader.get_single_node()
        if root is None:
            return None
        _expanded_size(root, {}, file.name)
        return loader.construct_document(root)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:  # its own text quotes the line, which may hold a secret
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "constructor for the tag" in str(error.problem):
            raise InputError(f"{file.name}{line} has a YAML tag, which could run code. Remove it.") from None
        raise InputError(f"{file.name}{line}: not YAML ({str(error.problem)[:80]}). {_SHAPE}") from None
    except RecursionError:
        raise InputError(f"{file.name} nests or repeats itself without end. Check its aliases.") from None
    except (yaml.YAMLError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        raise InputError(f"{file.name} is not UTF-8 text, or has a malformed date or number. {_SHAPE}") from None


def _expanded_size(node: yaml.Node, known: dict[int, int], name: str) -> int:
    """Count a node's characters with its aliases written out. Refuse too many, and a key that is given twice."""
    if isinstance(node, yaml.ScalarNode):
        if node.tag.endswith(":int") and len(node.value) > 100:  # slow to convert, and then too long to print
            raise ValueError
        return len(node.value) + 10
    if id(node) not in known:
        children = node.value
        if isinstance(node, yaml.MappingNode):
            children, seen = [one for pair in node.value for one in pair], set()
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"):
                if key.value in seen:
                    raise InputError(f"{name}, line {key.start_mark.line + 1}: {key.value} is given twice. Keep one.")
                seen.add(key.value)
        known[id(node)] = 10 + sum(_expanded_size(one, known, name) for one in children)
    if known[id(node)] > 4 * limits.CATALOG_BYTES:
        raise RecursionError
    return known[id(node)]


def looked_up(value: Any) -> Any:
    """Return a parameter's value, or the environment variable that it names as `env(NAME)`."""
    call = re.fullmatch(r"(?:client_)?(env|shell)\((.*)\)", value) if isinstance(value, str) else None
    if call and call[1] == "shell":
        raise InputError("asks for shell(...), and dtc runs no code from a catalog. Use env(NAME).")
    return os.environ.get(call[2], "") if call else value
