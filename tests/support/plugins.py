"""Plug-ins that are found as installed ones are, by a process that has their folder on its path."""

import shutil
import tomllib

from support.paths import EXAMPLES

WITH_STATE = EXAMPLES / "plugin-with-state"


def register(folder, types):
    """`types` maps names in the tree file to `module:Class`."""
    info = folder / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    entries = "".join(f"{name} = {target}\n" for name, target in types.items())
    (info / "entry_points.txt").write_text(f"[bidtree.devices]\n{entries}")


def types_in(pyproject):
    return tomllib.loads(pyproject)["project"]["entry-points"]["bidtree.devices"]


def register_well_pump(folder):
    shutil.copy(WITH_STATE / "well_pump.py", folder)
    register(folder, types_in((WITH_STATE / "pyproject.toml").read_text()))
