"""The limit on a process's open files, which is often 1024 until the process raises it."""

import resource

from bidtree.agents.node import Node
from bidtree.topology.errors import RunError

FILES_PER_CHILD = 2
_OWN_FILES = 100
"""For a node's journal, ZeroMQ's threads, its status and so on."""


def files_needed(node: Node) -> int:
    """By a deployed node. Each of its homes with `mqtt` has a connection of its own."""
    brokers = sum(each.mqtt is not None for each in node.own_part().walk())
    return _OWN_FILES + FILES_PER_CHILD * len(node.linked_children) + brokers


def raise_open_files(needed: int) -> int:
    """Raise the limit as far as is useful and allowed, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # A child that returns has new connections before its old ones are seen to be dead.
    useful = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
    if soft != resource.RLIM_INFINITY and soft < useful:
        resource.setrlimit(resource.RLIMIT_NOFILE, (useful, hard))
    return max(soft, useful)


def allow_files_of(node: Node) -> None:
    needed = files_needed(node)
    if (allowed := raise_open_files(needed)) < needed:
        raise RunError(
            f"node {node.name!r} needs {needed:,} open files, but the hard limit is {allowed:,}; "
            "raise it with LimitNOFILE in the systemd unit, or with `ulimit -Hn`"
        )
