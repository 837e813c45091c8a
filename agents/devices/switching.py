"""What an on/off device adds to a convex one: plans that it can really follow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector


class Commitment(ABC):
    """The convex set of loads that is left once some of a device's switches are fixed."""

    @property
    @abstractmethod
    def key(self) -> bytes:
        """Tells it from the device's other commitments."""

    @abstractmethod
    def bid(self, price_per_kwh: Vector) -> Bid: ...

    def loose_bid(self, price_per_kwh: Vector) -> Bid:
        """The bid of some set that holds this one, where that is much quicker to find."""
        return self.bid(price_per_kwh)

    @property
    @abstractmethod
    def bounds(self) -> tuple[Vector, Vector]:
        """The least and the most of each variable. A device's commitments differ only in these."""

    @abstractmethod
    def load_kw(self, program: Program, variables: Linear) -> Linear:
        """State what else holds for the variables, and return the load that they stand for."""

    def constrain(self, program: Program) -> Linear:
        least, most = self.bounds
        return self.load_kw(program, program.variables(len(least), least, most))

    def bound_excess(  # noqa: B027 - optional
        self, program: Program, variables: Linear, headroom_kw: Vector, over_kw: Linear
    ) -> None:
        """State by how much at least its whole plans exceed `headroom_kw`, where mixes need not."""

    def closest(self, load_kw: Vector) -> Vector:
        """A solver's load without its rounding errors."""
        return load_kw

    @abstractmethod
    def branches(self, load_kw: Vector) -> Sequence["Commitment"]:
        """None if the device can follow this load. Otherwise, narrower commitments that exclude
        the load, and between them hold every plan of this one that can be followed."""


class Switching(ABC):
    """Such a device often cannot follow a mix of its bids."""

    def valued(self, plan_kw: Vector, mix: Bid) -> Bid:
        """A plan made from a mix, with its benefit. For most devices, all plans have the same."""
        return Bid(plan_kw, mix.benefit)

    @abstractmethod
    def nearest(self, load_kw: Vector) -> Vector:
        """A plan close to a mix, which is the mix itself if that can be followed."""

    @abstractmethod
    def proposals(
        self, load_kw: Vector, price_per_kwh: Vector, count: int, random: np.random.Generator
    ) -> list[Vector]:
        """Plans that cost about as much as a mix; those that it prefers come first."""

    @abstractmethod
    def uncommitted(self) -> Commitment:
        """With no switch fixed."""

    @abstractmethod
    def committed(self, plan_kw: Vector) -> Commitment:
        """On and off as in this plan. Every load of this commitment can be followed."""
