"""One clearing, by Dantzig-Wolfe column generation. Start reading here.

Equation numbers, here and elsewhere, are those of Najafi and Fripp.
"""

from collections.abc import Callable, Generator, Mapping

from bidtree.agents.central import Central
from bidtree.protocol.messages import Award, Bids, Prices

Clearing = Generator[Mapping[str, Prices], Mapping[str, Bids], Award]
"""Yields each member's prices, is sent their bids, and returns the award."""


def clear(central: Central, end_round: Callable[[], str | None]) -> Clearing:
    """Hold rounds until `end_round` names a reason to stop.

    The caller carries prices and bids, so this one loop serves sockets and plain calls alike.
    """
    while True:
        prices = central.set_prices()  # the master's duals
        answers = yield prices  # each home's subproblem (7), summed by the feeders (16)
        bids = central.pool_bids(answers)  # new columns
        central.solve_master(bids)  # the weights of the best known plan (6, 25)
        central.raise_bound(bids)  # no plan can cost less (30)
        if end_round():
            return central.decide()  # the award, which goes down as weights (17)


def clear_here(central: Central) -> Award:
    """Clear a tree that is all in this process."""
    clearing = clear(central, central.end_round)
    next(clearing)
    try:
        while True:
            clearing.send(central.hosted_bids())
    except StopIteration as over:
        award: Award = over.value
        return award
