"""Each round's time and traffic by level of the tree.

Every duration is read off one clock: a link's time is how long the parent waited for a child,
less how long that child held the request.
"""

from collections.abc import Iterator, Mapping
from itertools import count

from bidtree.agents.market.figures import Level
from bidtree.agents.node import Node
from bidtree.agents.runtime.stopwatch import RoundTime
from bidtree.protocol.traffic import Traffic, Volume


def levels_in(
    round_: int,
    root: Node,
    times: Mapping[str, Mapping[int, RoundTime]],
    down: Mapping[str, Traffic],
    up: Mapping[str, Traffic],
) -> Iterator[Level]:
    """Times follow the slowest child from the root down; traffic is that of the whole level."""

    def time_of(name: str | None) -> RoundTime:
        return times.get(name or "", {}).get(round_) or RoundTime()

    def volume(traffic: Mapping[str, Traffic], names: list[str]) -> Volume:
        volumes = [
            traffic[name].by_round.get(round_, Volume()) for name in names if name in traffic
        ]
        return Volume(sum(v.messages for v in volumes), sum(v.bytes for v in volumes))

    nodes, slowest, wire_s = [root], root, 0.0
    on_path = True
    for level in count():
        if not nodes:
            return
        names = [node.name for node in nodes]
        own = time_of(slowest.name if on_path else None)
        sent, received = volume(down, names), volume(up, names)
        yield Level(
            level=level,
            processes=len(nodes),
            slowest=slowest.name if on_path else None,
            computing_s=own.computing_s,
            wire_s=wire_s,
            waiting_s=max(own.held_s - own.computing_s, 0.0),
            bytes_down=sent.bytes,
            bytes_up=received.bytes,
            messages=sent.messages + received.messages,
        )
        answered = [child for child in slowest.linked_children if child.name in own.responses_s]
        on_path, wire_s = bool(answered), 0.0
        if answered:
            slowest = max(answered, key=lambda child: own.responses_s[child.name])
            wire_s = max(own.responses_s[slowest.name] - time_of(slowest.name).held_s, 0.0)
        nodes = [child for node in nodes for child in node.linked_children]
