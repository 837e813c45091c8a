"""What a scheduled node gets from the machine that it runs on."""

import select
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bidtree.agents.operation.connection import Connection
from bidtree.protocol.tally import Tally
from bidtree.topology.deployment.bundle import NODE_FILE, Bundle
from bidtree.topology.deployment.input_reader import InputReader
from bidtree.topology.errors import mistake

if TYPE_CHECKING:
    from bidtree.agents.operation.mqtt.client import Bridge


def _bridge(connection: Connection, bundle: Bundle, tally: Tally) -> "Bridge":
    assert connection.node.mqtt is not None
    try:
        from bidtree.agents.operation.mqtt.client import Bridge

        return Bridge(connection, connection.node.mqtt, bundle.folder, bundle.currency, tally)
    except ImportError:
        message = "needs the extra `mqtt`: install bidtree with `[mqtt]`"
    except ValueError as error:
        message = str(error)
    raise mistake(message, bundle.folder / NODE_FILE, where=f"node {connection.node.name!r}, mqtt")


@dataclass(frozen=True)
class Box:
    """A simulation brings its own."""

    wall_clock: Callable[[], float] = lambda: time.time()
    reader: Callable[[Bundle], InputReader] = InputReader
    bridge: Callable[[Connection, Bundle, Tally], "Bridge"] = _bridge
    wait: Callable[[int, float], object] = lambda fd, seconds: select.select([fd], [], [], seconds)
    """Until a descriptor is readable."""
