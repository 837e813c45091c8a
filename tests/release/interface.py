"""The public names and commands of whichever bidtree is imported, as plain values.

As a script, it prints those that the given page of the manual promises.
"""

import dataclasses
import inspect
import json
import re
import sys
from importlib.metadata import entry_points
from pathlib import Path

import click

import bidtree

REQUIRED = "required"
# The page lists their attributes as "the keys of result.json".
RESULTS = ("Result", "NodeResult", "Round")
OPERATORS = {f"__{side}{name}__" for side in ("", "r") for name in ("add", "sub", "mul", "truediv")}
OPERATORS |= {"__neg__", "__getitem__", "__len__"}


def main_command():
    (script,) = entry_points(group="console_scripts", name="bidtree")
    return script.load()


def rows_of(page):
    """The code in each row of the page's tables, by the names that the row is about.

    These stand in its first column, or are classes that only its text introduces.
    """
    own, introduced = {}, {}
    for first, rest in re.findall(r"^\| (`.*?) \|(.*)$", page, re.MULTILINE):
        text = re.findall(r"`(.+?)`", rest)
        for code in re.findall(r"`(.+?)`", first):
            own[code.partition("(")[0]] = [code, *text]
        introduced |= {code: text for code in text if code in bidtree.__all__ and code[0].isupper()}
    return introduced | own


def parameters_of(function):
    """`name: [kind, default]`, in order."""
    described = {}
    for name, each in inspect.signature(function).parameters.items():
        plain = isinstance(each.default, str | int | float | tuple | None)
        default = repr(each.default) if plain else "optional"
        described[name] = [each.kind.name, REQUIRED if each.default is each.empty else default]
    return described


def attributes_of(cls):
    """With those that only an instance has."""
    names = {*dir(cls), *(each.name for each in _fields(cls))}
    if inspect.isfunction(cls.__init__) and not _fields(cls):
        names |= set(re.findall(r"self\.(\w+)[^=\n(]* = ", inspect.getsource(cls.__init__)))
    return names


def methods_of(cls, names):
    found = {name: getattr(cls, name, None) for name in sorted({*names} - OPERATORS)}
    return {name: each for name, each in found.items() if inspect.isfunction(each)}


def flags_of(command):
    """An option goes by each of its spellings, and an argument by its place."""
    flags, arguments = {}, [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        info = each.to_info_dict()
        values = {key: info.get(key) for key in ("required", "nargs", "multiple", "is_flag")}
        values |= {key: info["type"].get(key) for key in ("choices", "min", "max")}
        plain = isinstance(info["default"], str | int | float)
        values |= {"default": info["default"] if plain else None, "envvar": info["envvar"]}
        for name in [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts:
            flags[name] = {key: v for key, v in values.items() if v is not None and v is not False}
    return json.loads(json.dumps(flags))


def commands():
    main = main_command()
    return {"": flags_of(main)} | {name: flags_of(each) for name, each in main.commands.items()}


def _fields(cls):
    return dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()


def _promised(name, row):
    thing = getattr(bidtree, name)
    if inspect.isfunction(thing):
        return {"parameters": parameters_of(thing)}
    if not inspect.isclass(thing) or not thing.__module__.startswith("bidtree"):
        return {}
    wanted = {code.partition("(")[0].removeprefix(f"{name}.") for code in row} | OPERATORS
    wanted |= set(re.findall(r"\w+", row[0])) if row[0].startswith(f"{name}(") else set()
    wanted |= {each.name for each in _fields(thing) if name in RESULTS}
    attributes = sorted(wanted & attributes_of(thing))
    # Only `load` and `from_dict` make a `Tree`, and only `Program` and `fixed` a `Linear`.
    made_by_users = inspect.isfunction(thing.__init__) and name not in ("Tree", "Linear")
    return {
        "bases": [each.__name__ for each in thing.__mro__ if each.__module__ == "builtins"],
        "attributes": attributes,
        "methods": {key: parameters_of(f) for key, f in methods_of(thing, attributes).items()},
    } | ({"parameters": parameters_of(thing)} if made_by_users else {})


if __name__ == "__main__":
    rows = rows_of(Path(sys.argv[1]).read_text())
    names = {name: _promised(name, rows[name]) for name in bidtree.__all__}
    print(json.dumps({"names": names, "commands": commands()}))
