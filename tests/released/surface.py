"""Lists what outside programs can rely on. A release's own Python prints its `surface-*.json`."""

import argparse
import dis
import importlib
import inspect
import json
import pkgutil
import re
from dataclasses import fields, is_dataclass
from importlib.metadata import entry_points
from itertools import pairwise

import psstream
from psstream.cli.main import _COMMANDS
from psstream.pipeline import Latency, ScanStatus, find_chains
from psstream.service.monitor import Monitor, ServiceStatus


def arguments(function):
    """Spell a signature as its names: `name=` has a default, and those after `*` go by name only."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        words.append(stars + parameter.name + "=" * (parameter.default is not parameter.empty))
    return " ".join(word for word in words if word != "self")


def members(kind):
    """Name a class's own public attributes, those that it sets on an instance included."""
    names = {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("psstream"):
            names |= vars(base).keys()
            if inspect.isfunction(start := vars(base).get("__init__")):
                pairs = pairwise(dis.get_instructions(start))
                names |= {to.argval for of, to in pairs if to.opname == "STORE_ATTR" and "self" in of.argrepr}
    return sorted(name for name in names if not name.startswith("_"))


def packages():
    yield psstream
    for found in pkgutil.walk_packages(psstream.__path__, "psstream."):
        if found.ispkg:
            yield importlib.import_module(found.name)


def surface():
    """Give `names`, which may only grow; `calls`, the signatures; and the `ranges` of numeric settings."""
    names, calls = {}, {}
    for package in packages():
        for name in getattr(package, "__all__", ()):
            names.setdefault(package.__name__, []).append(name)
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isfunction(value):
                calls[path] = arguments(value)
            elif inspect.isclass(value) and value.__module__.startswith("psstream"):
                names[path] = members(value)
                if inspect.isfunction(value.__init__) or hasattr(value, "_fields"):
                    calls[path] = arguments(value)
                for member in names[path]:
                    method = getattr(value, member, None)
                    if inspect.isfunction(method) or inspect.ismethod(method):
                        calls[f"{path}.{member}"] = arguments(method)
    for command in _COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"psstream.cli.{command}").configure(parser)
        names[f"flags of {command}"] = [
            word
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
            for word in (flag, *(f"{flag}={choice}" for choice in action.choices or ()))
        ]
    declared = find_chains().default.declared
    names["settings"] = [
        word for name, one in declared.items() for word in (name, *(f"{name}={c}" for c in one.choices))
    ]
    names["gadgets"] = sorted(entry_points(group="psstream.gadgets").names)
    for kind in (ServiceStatus, ScanStatus, Latency):
        names[f"/status {kind.__name__}"] = [field.name for field in fields(kind)]
    names["metrics"] = re.findall(r"# TYPE (psstream\w+) (\w+)", Monitor(1).metrics.exposition().decode())
    names["metrics"] = [":".join(pair) for pair in names["metrics"] if not pair[0].endswith("_created")]
    ranges = {name: [one.minimum, one.maximum] for name, one in declared.items() if one.minimum is not None}
    return {"names": {key: " ".join(words) for key, words in names.items()}, "calls": calls, "ranges": ranges}


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()) + "\n}"
        for part, rows in surface().items()
    )
    print("{" + ",\n".join(parts) + "}")
