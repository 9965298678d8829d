"""Finds what would break a program that was written against a release. Additions break nothing."""

import ast
from collections.abc import Callable
from typing import Any

from . import Facts


def breaks(released: Facts, today: Facts) -> list[str]:
    found = []
    for name, fact in released.items():
        if name not in today:
            found.append(f"{name}: is gone")
            continue
        for key, old in fact.items():
            if key not in today[name]:
                found.append(f"{name}: {key} is gone")
            elif (new := today[name][key]) != old and not _still_serves(key, old, new):
                found.append(f"{name}: {key} was {old}, and is {new}")
    return found


def _still_serves(key: str, old: Any, new: Any) -> bool:
    if key.startswith("$"):  # the types at a path in JSON, where a whole number will do for any number
        return set(new) <= {*old, "int" if "float" in old else None}
    return key in _RULES and _RULES[key](old, new)


def _has_all(old: list[str], new: list[str]) -> bool:
    return set(old) <= set(new)


def _takes_as_many(old: list[Any], new: list[Any]) -> bool:
    """A flag that starts to take a value, even an optional one, would swallow the next word."""
    return old[1] != 0 and new[0] <= old[0] and new[1] in (old[1], None)


def _takes_every_call(old_text: str, new_text: str) -> bool:
    old, new = _parse(old_text), _parse(new_text)
    old_places, new_places = ([each.arg for each in side.posonlyargs + side.args] for side in (old, new))
    old_keywords, new_keywords = ({each.arg for each in side.args + side.kwonlyargs} for side in (old, new))
    old_defaults, new_defaults = _defaults(old), _defaults(new)
    required = {*new_places, *new_keywords} - new_defaults.keys()
    return (
        new_places[: len(old_places)] == old_places
        and old_keywords <= new_keywords
        and old_defaults.items() <= new_defaults.items()
        and required <= {*old_places, *old_keywords}
        and (not old.vararg or (bool(new.vararg) and new_places == old_places))
        and (not old.kwarg or bool(new.kwarg))
    )


def _parse(signature: str) -> ast.arguments:
    (function,) = ast.parse(f"def f{signature}: pass").body
    assert isinstance(function, ast.FunctionDef)
    return function.args


def _defaults(arguments: ast.arguments) -> dict[str, str]:
    pairs = [
        *zip(reversed(arguments.posonlyargs + arguments.args), reversed(arguments.defaults), strict=False),
        *zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True),
    ]
    return {parameter.arg: ast.unparse(default) for parameter, default in pairs if default}


# All else must stay equal. That includes a NamedTuple's fields: one more would break unpacking.
_RULES: dict[str, Callable[[Any, Any], bool]] = {
    "arity": _takes_as_many,
    "bases": _has_all,
    "choices": lambda old, new: new is None or (old is not None and _has_all(old, new)),
    "exports": _has_all,
    "holds": _has_all,
    "requires": lambda old, new: _has_all(new, old),
    "same_as": _has_all,
    "signature": _takes_every_call,
}
