"""Fill in a catalog's templates without running them.

Jinja only parses a template. The few constructs below are then worked out here, on plain values of a bounded size.
"""

import datetime
import operator
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import jinja2
from jinja2 import nodes

from dtc.messages import InputError

_MOST_CHARACTERS = 20_000  # of a template, and of any value within it
_TOO_WIDE = re.compile(r"\d{3}|\*")
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "lteq": operator.le,
    "gt": operator.gt,
    "gteq": operator.ge,
    "in": lambda item, items: item in items,
    "notin": lambda item, items: item not in items,
}
_DATE_PARTS = ("year", "month", "day", "hour", "minute")


def _refusal(what: str) -> InputError:
    return InputError(
        f"its template uses {what}, and dtc runs no code from a catalog. "
        "Use only parameters, CATALOG_DIR, env(NAME), conditions and simple formats."
    )


def _require_short(length: int) -> None:
    if length > _MOST_CHARACTERS:
        raise InputError(f"its template makes a text of over {_MOST_CHARACTERS:,} characters. Shorten it.")


def _percent(form: Any, values: Any) -> Any:
    if isinstance(form, str) and ("%(" in form or any(map(_TOO_WIDE.search, re.findall(r"%[-+ #\d.*]*", form)))):
        raise _refusal("a format with a name, or with a width over 99")
    return form % values


def _braces(form: str, *values: Any) -> str:
    fields = re.findall(r"\{[^}]*\}?", form)
    if not all(re.fullmatch(r"\{\d?(:[^{]*)?\}", one) and not _TOO_WIDE.search(one) for one in fields):
        raise _refusal("a format other than a plain one such as {:02d}")
    _require_short(len(fields) * max((len(str(one)) for one in values), default=0))
    return str.format(form, *values)


def _times(left: Any, right: Any) -> Any:
    if not (isinstance(left, int | float) and isinstance(right, int | float) and abs(left * right) < 1e18):
        raise _refusal("a product of anything but small numbers")
    return left * right


def _replaced(text: Any, old: Any, new: Any) -> str:
    _require_short(str(text).count(str(old)) * len(str(new)))
    return str(text).replace(str(old), str(new))


def _joined(items: Any, separator: str = "") -> str:
    _require_short(len(items) * len(separator))
    return separator.join(map(str, items))


def _padded(text: str, width: int) -> str:
    _require_short(width)
    return str.zfill(text, width)


def _dated(date: datetime.date, form: str) -> str:
    if re.search(r"%[-_^#]*\d", form):
        raise _refusal("a date format with a width")
    return date.strftime(form)


_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": _times,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": _percent,
}
_TEXT: dict[str, Callable[..., Any]] = {
    "lower": lambda text: str(text).lower(),
    "upper": lambda text: str(text).upper(),
    "capitalize": lambda text: str(text).capitalize(),
    "replace": _replaced,
}
_FILTERS: dict[str, Callable[..., Any]] = _TEXT | {
    "format": lambda form, *values: _percent(str(form), values),
    "float": float,
    "int": int,
    "join": _joined,
    "string": lambda value: str(value),
    "trim": lambda text: str(text).strip(),
}
_METHODS: dict[str, Callable[..., Any]] = _TEXT | {
    "format": _braces,
    "split": str.split,
    "strftime": _dated,
    "strip": str.strip,
    "zfill": _padded,
}


def filled(value: Any, names: Mapping[str, Any]) -> Any:
    """Fill in every template in a text, or in nested lists and dictionaries."""
    if isinstance(value, dict):
        return {key: filled(one, names) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(filled(one, names) for one in value)
    if not isinstance(value, str):
        return value
    _require_short(len(value))
    if "{" not in value:
        return value.removesuffix("\n")  # as Jinja does
    try:
        return _Filler(names).text(jinja2.Environment().parse(value).body)
    except InputError:
        raise
    except jinja2.TemplateSyntaxError:
        raise InputError("its template is malformed. Check its braces and quotes.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        # Python's own message could quote a secret.
        raise InputError(f"its template does not suit these values ({type(error).__name__}). Check both.") from None


class _Filler:
    def __init__(self, names: Mapping[str, Any]) -> None:
        self.names = names

    def text(self, parts: list[Any]) -> str:
        text = ""
        for part in parts:
            text += str(self.value(part))
            _require_short(len(text))
        return text

    def value(self, node: Any) -> Any:
        value = self._worked_out(node)
        _require_short(len(str(value)))
        return value

    def _is_undefined(self, node: Any) -> bool:
        return isinstance(node, nodes.Name) and node.name not in self.names

    def _optional(self, node: Any) -> Any:
        return "" if node is None or self._is_undefined(node) else self.value(node)

    def _worked_out(self, node: Any) -> Any:
        match node:
            case nodes.Output() | nodes.Concat():
                return self.text(node.nodes)
            case nodes.TemplateData():
                return node.data
            case nodes.Const():
                return node.value
            case nodes.Name() if self._is_undefined(node):
                raise InputError(f"its template names {node.name}, which is not a parameter. Declare it.")
            case nodes.Name():
                return self.names[node.name]
            case nodes.List():
                return [self.value(one) for one in node.items]
            case nodes.Tuple():
                return tuple(self.value(one) for one in node.items)
            case nodes.Dict():
                return {self.value(pair.key): self.value(pair.value) for pair in node.items}
            case nodes.Slice():
                return slice(*(one and self.value(one) for one in (node.start, node.stop, node.step)))
            case nodes.Getitem():
                return self.value(node.node)[self.value(node.arg)]
            case nodes.Getattr() if node.attr in _DATE_PARTS:
                return getattr(self.value(node.node), node.attr)
            case nodes.Filter() | nodes.Call():
                return self._called(node)
        return self._operated(node)

    def _operated(self, node: Any) -> Any:
        match node:
            case nodes.If():
                chosen = (one.body for one in (node, *node.elif_) if self._optional(one.test))
                return self.text(next(chosen, node.else_))
            case nodes.CondExpr():
                return self.value(node.expr1) if self._optional(node.test) else self._optional(node.expr2)
            case nodes.Compare() if len(node.ops) == 1:
                return _COMPARISONS[node.ops[0].op](self.value(node.expr), self.value(node.ops[0].expr))
            case nodes.And():
                return self._optional(node.left) and self._optional(node.right)
            case nodes.Or():
                return self._optional(node.left) or self._optional(node.right)
            case nodes.Not():
                return not self._optional(node.node)
            case nodes.Neg():
                return -self.value(node.node)
            case nodes.BinExpr() if node.operator in _OPERATORS:
                return _OPERATORS[node.operator](self.value(node.left), self.value(node.right))
            case nodes.Getattr():
                raise _refusal(f"the attribute {node.attr}")
        raise _refusal(f"Jinja's `{type(node).__name__.lower()}`")

    def _called(self, node: Any) -> Any:
        if node.kwargs or node.dyn_args or node.dyn_kwargs:
            raise _refusal("a call with keywords")
        if isinstance(node, nodes.Filter):
            if node.name in ("default", "d"):
                fallback, also_if_empty = (*map(self.value, node.args), "", "")[:2]
                is_unset = self._is_undefined(node.node)
                own = "" if is_unset else self.value(node.node)
                return fallback if is_unset or (also_if_empty and not own) else own
            if node.name not in _FILTERS:
                raise _refusal(f"the filter {node.name}")
            return _FILTERS[node.name](self.value(node.node), *map(self.value, node.args))
        called = node.node
        if isinstance(called, nodes.Name) and called.name == "env":  # the variable's name needs no quotes
            name, *fallback = (one.name if self._is_undefined(one) else self.value(one) for one in node.args)
            return os.environ.get(name, fallback[0] if fallback else "")
        if isinstance(called, nodes.Getattr) and called.attr in _METHODS:
            return _METHODS[called.attr](self.value(called.node), *map(self.value, node.args))
        raise _refusal(f"a call of {getattr(called, 'name', None) or getattr(called, 'attr', 'a value')}")
