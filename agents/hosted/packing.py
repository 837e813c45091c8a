"""Which of a feeder's hosted members take the tuned path, and how they answer its messages."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from itertools import pairwise

import numpy as np

from bidtree.agents.devices.batch import BatchedDevice
from bidtree.agents.devices.battery_rules import has_rules
from bidtree.agents.devices.engine import compile_kernel
from bidtree.agents.hosted.cohorts import Cohort
from bidtree.agents.hosted.feeders import Branch, blocks
from bidtree.agents.hosted.homes import answering_loop
from bidtree.agents.hosted.meters import misfit
from bidtree.agents.hosted.pools import master_loop
from bidtree.agents.hosted.rows import Guides, PriceRows, WeightRows
from bidtree.agents.hosted.turns import turn_loop
from bidtree.agents.market.master import MOST_DENSE_SLOTS
from bidtree.agents.market.pool import net_cost, weighted
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Settled, Spool
from bidtree.protocol.messages import BIDS_PER_ROUND, Award, Bid, Bids, Prices, Request, Weights

COHORTS = 32
"""A feeder's most. More need fewer rounds, but make each master slower."""
FEWEST_HOMES = 5
"""Fewer homes in a process need the richer bids that only `Home` makes."""
# From here on, the time saved is more than numba takes to load.
_COMPILED_FROM_HOME_SLOTS = 200


def loaders(node: Node) -> list[Callable[[], object]]:
    """What compiles the loops that this node's process will use, or loads them from the cache."""
    if _takes_tuned_path(node):
        return [compile_kernel, answering_loop, master_loop, turn_loop]
    homes = node.hosted_homes
    worthwhile = homes > 1 and homes * node.horizon.slots >= _COMPILED_FROM_HOME_SLOTS
    return [compile_kernel] if worthwhile else []


def prepare(node: Node) -> None:
    """Do that now, and not in the first round."""
    for load in loaders(node):
        load()
    if any(each.grid for each in (node.walk() if node.hosts else [node])):
        # Its BLAS must be loaded before anybody limits the threads, or it would round differently.
        import_module("scipy.linalg")


def tuned_members(node: Node) -> tuple[list[Branch | Cohort], list[Node]]:
    """A feeder's members for the tuned path, and its other children."""
    if not _takes_tuned_path(node):
        return [], list(node.children)
    fitting = [child for child in node.children if fits(child)]
    taken = set(fitting)
    return _members(node, fitting), [child for child in node.children if child not in taken]


def whole_branch(node: Node) -> Branch | None:
    """A feeder that can take the tuned path together with all below it."""
    return (
        Branch(node, _members(node, node.children))
        if _takes_tuned_path(node) and fits(node)
        else None
    )


def fits(node: Node) -> bool:
    dense = node.horizon.slots <= MOST_DENSE_SLOTS
    if node.role != "home":
        return dense and not node.grid and not node.tariff and all(map(fits, node.children))
    batched = all(isinstance(d, BatchedDevice) and d.switching is None for d in node.devices)
    bounded = node.tariff or np.isfinite([node.import_limit_kw, node.export_limit_kw]).any()
    return batched and not slowed_by(node) and (dense or not bounded)


def slowed_by(home: Node) -> str | None:
    """A setting that keeps a home off the tuned path, which its owner would not expect."""
    return "a battery with rules" if has_rules(home.devices) else misfit(home)


def slow_homes(top: Node) -> Iterator[str]:
    """Sentences on the packs below a node that have such homes."""
    for pack in filter(_takes_tuned_path, top.processes()):
        if slow := [node for node in pack.walk() if node.devices and slowed_by(node)]:
            yield (
                f"node {pack.name!r}: {len(slow)} of its packed homes cannot take the fast path; "
                f"{slow[0].name!r} has {slowed_by(slow[0])}. If rounds time out, raise "
                "market.round_timeout_s."
            )


def _takes_tuned_path(node: Node) -> bool:
    return node.hosts and (node.hosted_homes >= FEWEST_HOMES or any(n.fleet for n in node.walk()))


def _members(node: Node, children: Sequence[Node]) -> list[Branch | Cohort]:
    if node.fleet:
        if streets := node.fleet_streets():
            return [
                Branch(street, _cohorts(node, homes), in_tree=False) for street, homes in streets
            ]
        return [*_cohorts(node, range(node.fleet.homes))]
    homes = [child for child in children if child.role == "home"]
    branches = [Branch(c, _members(c, c.children)) for c in children if c.role != "home"]
    # On a grid each home has a price of its own, and so cannot share a cohort.
    cohorts = [Cohort(None, [home]) for home in homes] if node.grid else _cohorts(None, homes)
    return [*cohorts, *branches]


def first_node(member: Branch | Cohort) -> Node:
    """The child that a member of a grid stands for."""
    node = member.node if isinstance(member, Branch) else member.homes[0]
    assert isinstance(node, Node)
    return node


def _cohorts(fleet: Node | None, homes: range | list[Node]) -> list[Cohort]:
    count = min(COHORTS, len(homes))
    cuts = [n * len(homes) // max(count, 1) for n in range(count + 1)]
    return [Cohort(fleet, homes[first:last]) for first, last in pairwise(cuts)]


class TunedMembers:
    """Members on the tuned path, as their coordinator sees them: by name, in messages."""

    def __init__(
        self,
        members: Sequence[Branch | Cohort],
        market: MarketSettings,
        step_h: float,
        own_prices: bool = False,
    ) -> None:
        self._step_h = step_h
        self._priced = slice(None if own_prices else 1)
        """The members whose prices are read. Unless they have their own, the first has all's."""
        self.names = [f"\t{n}" for n in range(len(members))]
        """They hold a control character, so none is a child's."""
        self._blocks = list(blocks(members, market))
        # Each bid that an award may name, as weights on those that the blocks know.
        self._kept: list[dict[int, tuple[Bid, Weights]]] = [{} for _ in members]
        self._latest_round = 0

    def bids(self, requests: Mapping[str, Prices]) -> dict[str, Bids]:
        if not self.names:
            return {}
        asked = [requests[name] for name in self.names]
        first, answers = asked[0], {}
        self._latest_round, number = first.round, first.round * BIDS_PER_ROUND
        if first.rounding and not first.rounding.commit:
            return self._proposals(asked)
        guides = None
        if own := [each.guide for each in asked if each.guide]:
            self._kept = [
                {n: each for n, each in kept.items() if n in guide.needed}
                for kept, guide in zip(self._kept, own, strict=True)
            ]
            guides = Guides(
                np.array([guide.price_per_kwh for guide in own[self._priced]]),
                np.array([guide.spread_per_kwh for guide in own[self._priced]]),
                np.array([guide.slope_per_kwh_kw for guide in own]),
                np.array([guide.reference_kw for guide in own]),
                {n // BIDS_PER_ROUND for kept in self._kept for _, w in kept.values() for n in w},
            )
        prices = replace(self._rows(first.round, first.best_rounds, asked), guides=guides)
        for rows, block in self._blocks:
            made = block.bid(prices.of(rows))
            for n, row in enumerate(rows.tolist()):
                bids = tuple(map(Bid, made.load_kw[n], made.benefits[n].tolist()))
                self._kept[row] |= {k: (bid, {k: 1.0}) for k, bid in enumerate(bids, number)}
                answers[self.names[row]] = asked[row].answer(
                    0, bids, float(made.bound_terms[n]), True
                )
        return answers

    def settle(
        self, awards: Mapping[str, Award], spool: Spool | None, accounts: list[Account]
    ) -> dict[str, Settled]:
        if not self.names:
            return {}
        own = [awards[name] for name in self.names]
        spare = self._rows(self._latest_round + 1, (own[0].best_round,) * 2, own)
        weights = [each for _, each in self._mixes([award.weights for award in own], spare)]
        entries = [(row, n, w) for row, each in enumerate(weights) for n, w in each.items()]
        members, numbers, shares = (np.array(column) for column in zip(*entries, strict=True))
        all_weights = WeightRows(members, numbers, shares)
        prices, settled = replace(spare, round=own[0].best_round), dict[str, Settled]()
        for rows, block in self._blocks:
            done = block.settle(all_weights.of(rows), prices.of(rows), spool, accounts)
            settled |= {self.names[row]: done.row(n) for n, row in enumerate(rows.tolist())}
        return settled

    def _proposals(self, asked: list[Prices]) -> dict[str, Bids]:
        """These members are convex, so each proposes its mix itself."""
        first, answers = asked[0], {}
        wanted = [each.rounding.weights if each.rounding else {} for each in asked]
        mixes = self._mixes(wanted, self._rows(first.round, first.best_rounds, asked))
        for name, prices, kept, mix in zip(self.names, asked, self._kept, mixes, strict=True):
            kept |= {first.round * BIDS_PER_ROUND + k: mix for k in range(BIDS_PER_ROUND)}
            term = net_cost(mix[0], prices.price_per_kwh, self._step_h)
            answers[name] = prices.answer(0, (mix[0],) * BIDS_PER_ROUND, term, True)
        return answers

    def _mixes(self, wanted: list[Weights], spare: PriceRows) -> list[tuple[Bid, Weights]]:
        """Each member's weighted bids. One without weights answers the `spare` prices alone."""
        mixes: dict[int, tuple[Bid, Weights]] = {}
        for rows, block in self._blocks:
            if not all(wanted[row] for row in rows):
                made, alone = block.bid(spare.of(rows)), {spare.round * BIDS_PER_ROUND: 1.0}
                for n, row in enumerate(rows.tolist()):
                    mixes[row] = Bid(made.load_kw[n, 0], float(made.benefits[n, 0])), alone
        for row, (kept, weights) in enumerate(zip(self._kept, wanted, strict=True)):
            if weights:
                inner: dict[int, float] = defaultdict(float)
                for number, weight in weights.items():
                    for part, share in kept[number][1].items():
                        inner[part] += weight * share
                mixes[row] = weighted({n: kept[n][0] for n in weights}, weights), inner
        return [mixes[row] for row in range(len(wanted))]

    def _rows(
        self, round_: int, best_rounds: tuple[int, int], requests: Sequence[Request]
    ) -> PriceRows:
        prices = np.array([request.price_per_kwh for request in requests[self._priced]])
        return PriceRows(round_, best_rounds, np.arange(len(self.names)) % len(prices), prices)
