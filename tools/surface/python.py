"""Python names, entry points and the commands' arguments.

As a script it prints those of the installation that runs it, so it imports nothing from tools/.
"""

import argparse
import dis
import inspect
import io
import json
import pkgutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import redirect_stdout, suppress
from functools import reduce
from importlib import import_module, metadata
from typing import Any
from unittest import mock

Fact = dict[str, Any]

PACKAGES = ("sqcodecs", "squashfs_py")
# In no `__all__`, but needed to call what is.
ALSO_PUBLIC = {
    "sqcodecs.context": "Context Dictionary NO_CONTEXT",
    "sqcodecs.encoded": "Encoded decode",
    "sqcodecs.errors": "CodecError CorruptDataError UnavailableCodecError UnknownCodecError",
    "sqcodecs.policy": "PROFILES Policy parse_policy",
    "sqcodecs.registry": "CODECS Codec by_id by_name",
    "squashfs_py.errors": "BusyError DamagedError StoreError UnsupportedError",
}
_PROTOCOLS = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "__next__")
_ARITIES: dict[object, list[int | None]] = {None: [1, 1], "?": [0, 1], "*": [0, None], "+": [1, None]}


def public_names() -> list[str]:
    """As `module`, `module:name` and `module:Class.member`."""
    exported = {module: names.split() for module, names in ALSO_PUBLIC.items()}
    for algorithm in import_module("sqcodecs").ALGORITHMS:
        exported[f"sqcodecs.algorithms.{algorithm}"] = ["decode", "encode"]
    for module in _modules():
        if names := getattr(import_module(module), "__all__", None):
            exported[module] = [*exported.get(module, ()), *names]
    found = set(exported)
    for module, names in exported.items():
        for name in names:
            found.add(f"{module}:{name}")
            if inspect.isclass(value := getattr(import_module(module), name)):
                found.update(f"{module}:{name}.{member}" for member in _members(value))
    return sorted(found)


def describe_names(names: Iterable[str]) -> dict[str, Fact]:
    """Leaves out those that do not exist."""
    facts = {}
    for name in names:
        with suppress(ImportError, AttributeError):
            facts[name] = _describe(name)
    return facts


def describe_entry_points() -> dict[str, Fact]:
    """What each leads to may move or be renamed."""
    return {
        f"{point.group} {point.name}": {"is": "class" if inspect.isclass(point.load()) else "function"}
        for point in metadata.distribution("squashfs-py").entry_points
    }


def describe_arguments() -> dict[str, Fact]:
    facts: dict[str, Fact] = {}
    for point in metadata.distribution("squashfs-py").entry_points.select(group="console_scripts"):
        # Only for completion does a command build its whole parser, with the algorithms as choices.
        with mock.patch("shtab.complete") as complete, redirect_stdout(io.StringIO()), suppress(SystemExit):
            point.load()(["--completion", "bash"])
        facts.update(_arguments(point.name, complete.call_args.args[0]))
    return facts


def signature(function: Any) -> str:
    """Without annotations, and with `...` for a default that is no literal."""
    parameters = [
        each.replace(annotation=each.empty, default=each.default if _is_literal(each.default) else ...)
        for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def _is_literal(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_literal, value))
    return value is None or value is inspect.Parameter.empty or type(value) in (bool, int, float, str, bytes)


def _modules() -> Iterator[str]:
    for package in PACKAGES:
        yield package
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            if "._" not in module.name:
                yield module.name


def _own_classes(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if base.__module__.partition(".")[0] in PACKAGES]


def _members(cls: type) -> set[str]:
    names = {name for base in _own_classes(cls) for name in vars(base)} | _set_by_init(cls)
    return {name for name in names if not name.startswith("_") or name in _PROTOCOLS} - {
        *getattr(cls, "_fields", ())
    }


def _set_by_init(cls: type) -> set[str]:
    inits = [vars(base)["__init__"] for base in _own_classes(cls) if "__init__" in vars(base)]
    return {
        step.argval for init in inits for step in dis.get_instructions(init) if step.opname == "STORE_ATTR"
    }


def _describe(name: str) -> Fact:
    module_name, _, path = name.partition(":")
    module = import_module(module_name)
    if not path:
        return {"is": "module", "exports": sorted(getattr(module, "__all__", ()))}
    *owners, last = path.split(".")
    owner: Any = reduce(getattr, owners, module)
    if owners and (last in _set_by_init(owner) or not callable(getattr(owner, last))):
        return {"is": "attribute"}
    value = getattr(owner, last)
    if inspect.isclass(value):
        return _describe_class(value)
    if callable(
        value
    ):  # Python calls a protocol's methods by position, so their parameters are our own affair
        return {"is": "function"} | ({} if last in _PROTOCOLS else {"signature": signature(value)})
    if isinstance(value, tuple) and value and all(isinstance(item, str) for item in value):
        return {"is": "tuple", "holds": list(value)}
    return {"is": type(value).__name__}


def _describe_class(cls: type) -> Fact:
    fact: Fact = {"is": "class"}
    if bases := [base.__name__ for base in cls.__mro__[1:-1] if not base.__name__.startswith("_")]:
        fact["bases"] = bases
    if hasattr(cls, "_fields"):
        return fact | {"fields": " ".join(cls._fields), "signature": signature(cls)}
    for base in _own_classes(cls):
        if "__init__" in vars(base):  # signature(cls) would give that of fsspec's metaclass
            return fact | {"signature": signature(vars(base)["__init__"])}
    return fact


def _arguments(command: str, parser: argparse.ArgumentParser) -> Iterator[tuple[str, Fact]]:
    positionals = [action for action in parser._actions if not action.option_strings]
    required = []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from _arguments(f"{command} {name}", subparser)
            continue
        fact: Fact = {"arity": _ARITIES.get(action.nargs, [action.nargs, action.nargs])}
        if action.nargs != 0:
            fact["choices"] = None if action.choices is None else list(action.choices)
        if type(action.default) in (int, float, str) and action.default != argparse.SUPPRESS:
            fact["default"] = action.default
        if isinstance(action, argparse._AppendAction):
            fact["repeats"] = True
        names = action.option_strings or [f"#{positionals.index(action) + 1}"]
        if action.required if action.option_strings else fact["arity"][0]:
            required.append(names[0])
        for name in names:
            yield f"{command} {name}", fact | ({"same_as": names} if len(names) > 1 else {})
    yield command, {"requires": required}


if __name__ == "__main__":
    surface = {
        "names": describe_names(public_names()),
        "entry_points": describe_entry_points(),
        "arguments": dict(sorted(describe_arguments().items())),
    }
    json.dump(surface, sys.stdout)
