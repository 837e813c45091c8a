"""`failsafe.json`: the failsafes of a bundle's node and of its children.

They are apart from `node.yaml`, so that a box with the first release can still read its bundle.
"""

import json
from collections.abc import Mapping
from math import inf, isfinite
from pathlib import Path
from typing import Any

from bidtree.agents.node import Node
from bidtree.agents.operation.failsafe import DailySteps, Failsafe
from bidtree.agents.settings.horizon import DAY_S, Clock
from bidtree.topology.errors import InputError, mistake
from bidtree.topology.parsing.values import UnexpectedError, to_clock

FAILSAFE_FILE = "failsafe.json"
FAILSAFE_FORMAT = 1


def failsafe_text(node: Node, failsafes: Mapping[str, Failsafe]) -> str:
    def plain(steps: DailySteps) -> dict[str, float | None]:
        return {str(clock): kw if isfinite(kw) else None for clock, kw in steps.items()}

    names = [each.name for each in (node, *node.linked_children) if each.name in failsafes]
    nodes = {
        name: {
            "homes": own.homes,
            "import_kw": plain(own.import_kw),
            "export_kw": plain(own.export_kw),
        }
        for name, own in zip(names, map(failsafes.__getitem__, names), strict=True)
    }
    return json.dumps({"format": FAILSAFE_FORMAT, "nodes": nodes}, indent=1) + "\n"


def read_failsafes(folder: Path) -> dict[str, Failsafe]:
    """A bundle of the first release has none."""
    path = folder / FAILSAFE_FILE
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > FAILSAFE_FORMAT:
            raise mistake(
                f"this bidtree reads format {FAILSAFE_FORMAT}; a newer one is needed", path
            )
        return {
            name: Failsafe(
                max(int(own["homes"]), 1), _steps(own["import_kw"]), _steps(own["export_kw"])
            )
            for name, own in content["nodes"].items()
        }
    except InputError:
        raise
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise mistake(f"cannot be read: {error.strerror}", path) from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, UnexpectedError):
        raise mistake(
            "it is damaged; copy it again from what `bidtree deploy` wrote", path
        ) from None


def _steps(plain: Mapping[str, Any]) -> DailySteps:
    steps = {
        Clock(to_clock(key).seconds % DAY_S): inf if kw is None else float(kw)
        for key, kw in plain.items()
    }
    if not (steps and all(kw >= 0 for kw in steps.values())):
        raise ValueError
    return steps
