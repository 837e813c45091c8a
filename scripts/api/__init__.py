"""bidtree's public API: the names in `__all__`, as docs/reference/python.md describes them.

Everything in the subpackages may change between releases.
"""

# Nothing is imported here, not even `typing`: a command cannot yet handle Ctrl-C.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from bidtree.agents.devices.base import Device, Schedule
    from bidtree.agents.devices.controller import Controller, Label, Reading, Situation
    from bidtree.agents.market.figures import Round
    from bidtree.agents.settings.fields import flag, number, series
    from bidtree.agents.settings.horizon import Horizon
    from bidtree.agents.solver.program import Linear, Program
    from bidtree.protocol.messages import Bid, Vector
    from bidtree.scripts.plans import run, solve
    from bidtree.topology.errors import InputError, Problem, RunError
    from bidtree.topology.results.result import DeviceSchedule, Interrupted, NodeResult, Result
    from bidtree.topology.treefile.loader import from_dict, load
    from bidtree.topology.treefile.tree import Tree

__all__ = [
    "Bid",
    "Controller",
    "Device",
    "DeviceSchedule",
    "Horizon",
    "InputError",
    "Interrupted",
    "Label",
    "Linear",
    "NodeResult",
    "Problem",
    "Program",
    "Reading",
    "Result",
    "Round",
    "RunError",
    "Schedule",
    "Situation",
    "Tree",
    "Vector",
    "flag",
    "from_dict",
    "load",
    "number",
    "run",
    "series",
    "solve",
]

# Every home imports this package, so a name's module is loaded only when the name is used.
_MODULES = {
    "agents.devices.base": ("Device", "Schedule"),
    "agents.devices.controller": ("Controller", "Label", "Reading", "Situation"),
    "agents.settings.horizon": ("Horizon",),
    "agents.market.figures": ("Round",),
    "agents.solver.program": ("Linear", "Program"),
    "agents.settings.fields": ("flag", "number", "series"),
    "protocol.messages": ("Bid", "Vector"),
    "scripts.plans": ("run", "solve"),
    "topology.errors": ("InputError", "Problem", "RunError"),
    "topology.treefile.loader": ("from_dict", "load"),
    "topology.results.result": ("DeviceSchedule", "Interrupted", "NodeResult", "Result"),
    "topology.treefile.tree": ("Tree",),
}

if not TYPE_CHECKING:

    def __getattr__(name):
        from importlib import import_module

        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"bidtree.{module}"), name)
        raise AttributeError(f"module 'bidtree' has no attribute {name!r}")

    def __dir__():
        return __all__
