"""What an on/off device adds to a convex one: plans that it can really follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from bidtree.protocol.messages import Bid, Vector


class Switching(ABC):
    """Each single bid of such a device can be followed; a mix of them often cannot.

    Its benefit is the same for every plan, so a plan is only a load.
    """

    @abstractmethod
    def nearest(self, load_kw: Vector) -> Vector:
        """A plan close to a mix, which is the mix itself if that can be followed."""

    @abstractmethod
    def proposals(
        self, load_kw: Vector, price_per_kwh: Vector, count: int, random: np.random.Generator
    ) -> list[Vector]:
        """Plans that cost about as much as a mix; those that it prefers come first."""

    @abstractmethod
    def committed(self, plan_kw: Vector) -> Callable[[Vector], Bid]:
        """Its bids once it is on and off as in this plan. Any mix of them can be followed."""
