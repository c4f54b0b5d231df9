"""Parse a job file into text values that remember their lines.

YAML's implicit types are not applied, so `no`, `12:30`, `010` and `2001-02-03` reach an option as they would on the
command line.
"""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from string import Template

import yaml

from dtc.io.storage.locations import redacted
from dtc.keywords import LIKE_A_MISSPELLING
from dtc.messages import InputError, listed

_MOST_NODES = 100_000  # aliases can expand a few lines into billions of values
_PLAIN_TAGS = tuple(f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map"))
_NOTHING = ("", "~", "null", "Null", "NULL")


@dataclass(frozen=True)
class Node:
    value: "str | list[Node] | dict[str, Node] | None"
    place: str  # a file and a line, or an option
    key: str  # such as steps.fit.threshold

    def error(self, problem: str) -> InputError:
        return InputError(": ".join(filter(None, (self.place, self.key, problem))))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from error

    def text(self) -> str:
        if self.value is None:
            raise self.error("has no value. Give one, or remove the key.")
        if not isinstance(self.value, str):
            raise self.error("takes one value, not a list or keys. If those brackets or colons are text, quote it.")
        return self.value

    def items(self) -> list["Node"]:
        """Return the items of a list, or this node alone."""
        return self.value if isinstance(self.value, list) else [self]

    def texts(self) -> list[str]:
        """Return one value, the values of a list, or each pair of a mapping as KEY=VALUE."""
        if isinstance(self.value, dict):
            return [f"{key}={','.join(one.texts())}" for key, one in self.value.items()]
        return [one.text() for one in self.items()]

    def mapping(self, known: Collection[str] | None = None, owner: str = "") -> dict[str, "Node"]:
        if not isinstance(self.value, dict):
            raise self.error("should hold keys, each written `key: value` on an indented line of its own.")
        for key, child in self.value.items():
            if known is not None and key not in known:
                raise child.error(f"{owner} has no such key. {suggestion(key, known)}")
        return self.value

    def child_key(self, name: str) -> str:
        return f"{self.key}.{name}" if self.key else name


def suggestion(word: str, known: Collection[str]) -> str:
    if close := difflib.get_close_matches(word.lower(), known, 1, LIKE_A_MISSPELLING):
        return f"Did you mean {close[0]}?"
    return f"Choose among {listed(known, 50)}." if known else "The job declares none."


def parse(content: bytes, name: str) -> Node:
    size = 0

    def convert(node: yaml.Node, here: Node) -> Node:
        nonlocal size
        size += 1 + len(node.value) // 100
        if size > _MOST_NODES:
            raise RecursionError
        if node.tag not in _PLAIN_TAGS:
            raise here.error(
                "has a YAML tag, which a job does not take. Remove it, or quote a value that starts with !."
            )
        if isinstance(node, yaml.ScalarNode):
            if re.search(r"[\0-\x08\x0b-\x1f\ud800-\udfff]", node.value):
                raise here.error("holds a control character. Write a path with forward slashes, or in single quotes.")
            return replace(here, value=None if node.style is None and node.value in _NOTHING else node.value)
        if isinstance(node, yaml.SequenceNode):
            return replace(here, value=[convert(one, replace(here, place=place(one))) for one in node.value])
        merged: dict[str, Node] = {}
        own: dict[str, Node] = {}
        for key, value in node.value:
            word = convert(key, here).value
            if not isinstance(word, str):
                raise replace(here, place=place(key)).error("has a key that is not a word. Put its braces in quotes.")
            child = Node(None, place(key), here.child_key(word))
            if word in own:
                raise child.error(f"is given twice, first on {own[word].place.rpartition(', ')[2]}. Keep one.")
            if word == "<<":
                for shared in convert(value, here).items():
                    merged = shared.mapping() | merged
            else:
                own[word] = convert(value, child)
        return replace(here, value=merged | own)

    def place(node: yaml.Node) -> str:
        return f"{name}, line {node.start_mark.line + 1}"

    try:
        root = yaml.compose(content, yaml.BaseLoader)
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{name} is not a job. A job is YAML with `steps:`, each with `command:` and `out:`.")
        return convert(root, Node(None, name, ""))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{name}{line}: not YAML ({', '.join(filter(None, (error.context, error.problem)))}). Indent with spaces, "
            "and quote a value that starts with * or @, or holds braces or ': '."
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{name} is not text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{name} nests or repeats itself without end. Check its aliases.") from None


def with_changes(root: Node, changes: list[str]) -> Node:
    """Apply changes written as KEY=VALUE. A key that is set several times becomes a list."""
    wanted: dict[str, list[str]] = {}
    for change in changes:
        key, sign, value = change.partition("=")
        if not (sign and all(key.split("."))):
            raise InputError(
                f"--set {redacted(change)}: write KEY=VALUE, as in years=1981-2010 or steps.fit.draws=500."
            )
        wanted.setdefault(key, []).append(value)
    for key, values in wanted.items():
        path = key.split(".") if "." in key else ["parameters", key]
        nodes = [Node(value, "--set", ".".join(path)) for value in values]
        root = _with_value(root, path, nodes[0] if len(nodes) == 1 else replace(nodes[0], value=nodes))
    return root


def _with_value(parent: Node, path: list[str], new: Node) -> Node:
    children = parent.value if isinstance(parent.value, dict) else {}
    name = next((key for key in children if key.replace("-", "_") == path[0].replace("-", "_")), path[0])
    # A step or an input may gain an option, but any other key must already exist.
    if name not in children and not (len(path) == 1 and "." in parent.key and children):
        raise new.error(f"the job has no {parent.child_key(name)}. {suggestion(name, children)}")
    return replace(parent, value=children | {name: _with_value(children[name], path[1:], new) if path[1:] else new})


def filled(node: Node, parameters: Mapping[str, Node]) -> Node:
    """Replace each $name or ${name} by that parameter's value."""
    if isinstance(node.value, dict):
        return replace(node, value={key: filled(one, parameters) for key, one in node.value.items()})
    if isinstance(node.value, list):
        items: list[Node] = []
        for one in node.value:
            items += filled(one, parameters).items()
            _require_few(len(items), node)
        return replace(node, value=items)
    if node.value is None or node.place == "--set":
        return node
    template = Template(node.value)
    if not template.is_valid():
        raise node.error("has a $ that names no parameter. Write $$ for the sign itself.")
    names = template.get_identifiers()
    for name in names:
        if name not in parameters:
            raise node.error(f"there is no parameter {name}. {suggestion(name, parameters)}")
        if parameters[name].value is None:
            raise parameters[name].error("has no value. Give it one in the job, or with --set.")
    if re.fullmatch(r"\$\w+|\$\{\w+\}", node.value) and isinstance(parameters[names[0]].value, list):
        return replace(node, value=[replace(node, value=one.value) for one in parameters[names[0]].items()])
    texts = {name: ",".join(parameters[name].texts()) for name in names}
    _require_few(node.value.count("$") * max(map(len, texts.values()), default=0) // 100, node)
    return replace(node, value=template.substitute(texts))


def _require_few(count: int, node: Node) -> None:
    if count > _MOST_NODES:
        raise node.error("repeats its parameters too often. Shorten it.")
