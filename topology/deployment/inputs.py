"""A node's settings for each horizon, and why they cannot be had."""

from math import inf
from typing import NamedTuple

from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.runtime.agent import Environment
from bidtree.topology.deployment.bundle import NODE_FILE, Bundle
from bidtree.topology.deployment.input_reader import InputReader
from bidtree.topology.errors import InputError, RunError

RETRY_S = 5.0
"""How soon it looks again at input that could not be used."""


class Input(NamedTuple):
    node: Node
    supply: Supply | None


class Inputs:
    def __init__(self, bundle: Bundle, reader: InputReader, environment: Environment) -> None:
        self._bundle, self._reader = bundle, reader
        self._clock, self._log = environment.clock, environment.tally.log
        self._retries_s: dict[int, float] = {}
        self.problem: str | None = None

    def at(self, shift: int) -> Input | None:
        """None while it is being read, and if it `has_failed`."""
        if self.has_failed(shift):
            return None
        try:
            fresh = self._reader.read(shift)
            if fresh and fresh.configuration != self._bundle.configuration:
                raise RunError(f"{NODE_FILE} has changed; restart the node")
        except (InputError, RunError) as error:
            if str(error) != self.problem:
                self._log.warning(
                    "the input cannot be used; the last plan stands", cause=str(error)
                )
            self._retries_s = {n: s for n, s in self._retries_s.items() if self.has_failed(n)}
            self.problem, self._retries_s[shift] = str(error), self._clock() + RETRY_S
            return None
        if fresh is None:
            return None
        self.problem = None
        return Input(fresh.node.written_out(), fresh.supply)

    def has_failed(self, shift: int) -> bool:
        return self._clock() < self._retries_s.get(shift, -inf)
