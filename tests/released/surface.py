"""The public interface of the installed Secant, as plain values that can be stored and compared."""

import dataclasses
import importlib
import inspect

import click
import secant
from secant._cli import main

MODULES = [
    "secant",
    *(f"secant.{name}" for name in ("compat", "gallery", "mpi", "plot", "preconditioners", "rules", "steps")),
]
SPECIAL = {"__call__", "__matmul__", "__bool__"}


def parameters(function):
    """`[name, kind, default]` for each, or `None` where Python cannot tell."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in signature.parameters.items()
    ]


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("secant")]
    names = {name for base in own for name in vars(base) if not name.startswith("_") or name in SPECIAL}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    members = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_" or name in SPECIAL}
    return {
        name: parameters(member) if inspect.isroutine(member) and callable(member) else None
        for name, member in members.items()
    }


def _described(value):
    if not isinstance(value, type):
        return {"parameters": parameters(value) if inspect.isroutine(value) else None}
    public = [base for base in value.__mro__[1:] if base.__module__ == "builtins" or base.__name__ in secant.__all__]
    return {
        "parameters": None if issubclass(value, str | BaseException) else parameters(value),
        "bases": [base.__name__ for base in public],
        "members": _members(value),
    }


def names():
    modules = map(importlib.import_module, MODULES)
    return {
        f"{module.__name__}.{name}": _described(getattr(module, name)) for module in modules for name in module.__all__
    }


def commands():
    """For each command: its flags with whether they take a value, and its arguments with whether they are needed."""
    return {
        name: {
            "flags": {
                flag: not option.is_flag
                for option in command.params
                if isinstance(option, click.Option)
                for flag in [*option.opts, *option.secondary_opts]
            },
            "arguments": [item.required for item in command.params if isinstance(item, click.Argument)],
        }
        for name, command in {"": main, **main.commands}.items()
    }


def method_names():
    modules = {"rule": secant.rules, "step": secant.steps, "M": secant.preconditioners}
    return {kind: {getattr(module, name).name: name for name in module.__all__} for kind, module in modules.items()}
