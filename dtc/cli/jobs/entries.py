"""Read a job's catalog entries, written as text or as keys, and point them at a mirror."""

from dataclasses import dataclass

from dtc.cli.jobs.document import Node, suggestion
from dtc.io import catalog
from dtc.io.storage.locations import redacted
from dtc.io.storage.paths import resolved
from dtc.messages import InputError


@dataclass(frozen=True)
class Mirror:
    root: str  # may hold {name}, to give each archive its own folder
    anonymous: str

    @classmethod
    def of(cls, text: str, folder: str) -> "Mirror":
        root, _, query = text.partition("?")
        if query not in ("", "anonymous=yes", "anonymous=no"):
            raise InputError(f"The mirror {redacted(text)} ends in a query other than ?anonymous=no. Remove it.")
        return cls(root and resolved(root, folder), query.partition("=")[2])

    def parameters(self, name: str, defaults: dict[str, object]) -> dict[str, str]:
        """Return the parameters that point an entry here. One without a default root reads the user's own files."""
        if not (self.root and defaults.get("root")):
            return {}
        login = {"anonymous": self.anonymous} if self.anonymous and "anonymous" in defaults else {}
        return {"root": self.root.replace("{name}", name)} | login


def reference_of(node: Node, catalog_file: str | None, mirror: Mirror) -> str:
    """Return the entry as `catalog:NAME?key=value`, with its name and parameters checked."""
    if isinstance(node.value, dict):
        nodes = {key: one for key, one in node.value.items() if key != "frozen"}
        if "catalog" not in nodes:
            raise node.error("has keys, but no `catalog` that names an entry. Add it, or give a path.")
        naming = nodes.pop("catalog")
        name = naming.text().removeprefix(catalog.PREFIX)
        values = {key: ",".join(one.texts()) for key, one in nodes.items()}
    else:
        naming, nodes, (name, values) = node, {}, catalog.parse(node.text())
    known = catalog.entries(catalog_file)
    if name not in known:
        raise naming.error(f"the catalog has no entry {name}. {suggestion(name, known)}")
    declared = {one["name"]: one for one in catalog.describe(name, catalog_file)["parameters"]}
    keys = [*declared, "frozen"] if isinstance(node.value, dict) else list(declared)
    for key, value in values.items():
        if key not in declared and f"{key}s" not in declared:
            raise nodes.get(key, node).error(f"the entry {name} has no parameter {key}. {suggestion(key, keys)}")
        allowed = [str(one) for one in declared.get(key, {}).get("allowed") or ()]
        if value and allowed and value not in allowed:
            raise nodes.get(key, node).error(f"{key} cannot be {value}. Choose among {', '.join(allowed)}.")
    values = {key: value for key, value in values.items() if value}
    if "root" not in values:
        values = mirror.parameters(name, {key: one.get("default") for key, one in declared.items()}) | values
    reference = catalog.reference_to(name, dict(sorted(values.items())))
    with node.blamed():
        catalog.source_of(reference, catalog_file)
    return reference
