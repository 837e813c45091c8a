"""Cohorts: homes that bid on the same prices and get the same weights. Often that is one home.

They keep the prices that they bid on and not their bids, and work their schedules out again when
the award comes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from zlib import crc32

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import BatchedDevice
from bidtree.agents.fleet.generator import Fleet
from bidtree.agents.fleet.schedules import CohortSchedules, DeviceGroup
from bidtree.agents.hosted.homes import HomeTable, Queries
from bidtree.agents.hosted.meters import Meters
from bidtree.agents.hosted.rows import (
    BidRows,
    Members,
    PriceRows,
    SettledRows,
    WeightRows,
    sum_rows,
)
from bidtree.agents.hosted.turns import take_turns
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.stabilisation import PROBES, levelled, probes
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool
from bidtree.protocol.messages import BIDS_PER_ROUND

# A large cohort's bid takes longer than a master, so one probe is its only answer to a guide.
# Few homes make all the bids that they can, since time is then no concern and variety is.
_LARGE_COHORT, _PROBES_WHEN_LARGE = 1000, 1
_FEW_HOMES, _PROBES_WHEN_FEW = 100, BIDS_PER_ROUND - 2


class Cohort(NamedTuple):
    fleet: Node | None
    homes: range | Sequence[Node]
    """Numbers in the fleet, or else nodes."""

    @property
    def size(self) -> int:
        return len(self.homes)

    def names(self) -> list[str]:
        if isinstance(self.homes, range):
            assert self.fleet is not None
            return [self.fleet.fleet_home(number) for number in self.homes]
        return [home.name for home in self.homes]


class Cohorts(Members):
    """All are of the same fleet and follow one another in it, or none is of a fleet."""

    def __init__(self, cohorts: Sequence[Cohort], market: MarketSettings) -> None:
        self._cohorts, (first, *_), last = cohorts, cohorts, cohorts[-1]
        self._first_homes = np.cumsum([0, *(each.size for each in cohorts)])
        self._groups: Callable[[], list[DeviceGroup]]
        if isinstance(first.homes, range) and isinstance(last.homes, range):
            assert first.fleet is not None
            assert first.fleet.fleet is not None
            # Generating them again for the award takes less than half the memory of keeping them.
            self._groups = partial(
                _generated, first.fleet.fleet, first.homes.start, last.homes.stop
            )
            fuse_kw, horizon = first.fleet.fleet.fuse_kw, first.fleet.horizon
            penalty = market.penalty_per_kwh
            limits = [] if fuse_kw is None else [Limits(fuse_kw, fuse_kw, penalty, horizon.step_h)]
            self._limit_rows = np.full(self._first_homes[-1], len(limits) - 1)
        else:
            homes = [home for each in cohorts for home in each.homes if isinstance(home, Node)]
            self._groups, horizon = list(_by_type(homes)).copy, homes[0].horizon
            limited = np.array([bool(home.limits(market)) for home in homes])
            limits = [homes[n].limits(market) for n in np.flatnonzero(limited)]
            self._limit_rows = np.where(limited, np.cumsum(limited) - 1, -1)
        self._meters = Meters.of(limits, horizon.slots, market.penalty_per_kwh, horizon.step_h)
        self._table = HomeTable(self._groups(), self._meters, self._limit_rows)
        self._large = first.size >= _LARGE_COHORT
        self._probes = _PROBES_WHEN_LARGE if self._large else PROBES
        if self._first_homes[-1] < _FEW_HOMES:
            self._probes = _PROBES_WHEN_FEW
        self._seed = crc32(first._replace(homes=first.homes[:1]).names()[0].encode())
        self._asked: dict[int, PriceRows] = {}
        self._first: tuple[Matrix, Matrix] | None = None
        """Each cohort's first price, and its answer."""

    def bid(self, prices: PriceRows) -> BidRows:
        if guides := prices.guides:
            self._asked = {r: each for r, each in self._asked.items() if r in guides.needed_rounds}
            # Only what the probes depend on is kept.
            least_slope = guides.slope_per_kwh_kw.min(axis=1, keepdims=True)
            guides = replace(guides, slope_per_kwh_kw=least_slope, reference_kw=np.zeros((0, 0)))
        self._asked[prices.round] = replace(prices, guides=guides)
        asked = self._prices_of(prices.round)
        cohorts, bids, slots = asked.shape
        whose = np.repeat(np.arange(cohorts), bids)
        queries = Queries(self._first_homes, whose, asked.reshape(-1, slots))
        load_kw, benefits, terms = self._table.sums(queries)
        self._first = self._first or (asked[:, 0].copy(), load_kw[::bids].copy())
        return BidRows(load_kw.reshape(asked.shape), benefits.reshape(-1, bids), terms[::bids])

    def settle(
        self, weights: WeightRows, prices: PriceRows, spool: Spool | None, accounts: list[Account]
    ) -> SettledRows:
        count, homes = len(self._cohorts), self._first_homes[-1]
        rounds, places = np.divmod(weights.numbers, BIDS_PER_ROUND)
        asked = np.empty((len(rounds), prices.price_per_kwh.shape[1]))
        for round_ in set(rounds.tolist()):
            own = rounds == round_
            asked[own] = self._prices_of(round_)[weights.members[own], places[own]]
        mixes = self._table.mixed(
            Queries(self._first_homes, weights.members, asked), weights.weights
        )
        cohort_of = np.repeat(np.arange(count), np.diff(self._first_homes))
        groups, generated = self._groups(), self._cohorts[0].fleet is not None
        if wanted := bool(spool or not generated):
            take_turns(groups, mixes, prices.parents[cohort_of], self._meters, self._limit_rows)
        parts = [
            (group, group.batch.follow(*group.batch.form.totals(*mix)))
            for group, mix in zip(groups, mixes, strict=True)
        ]
        load_kw, benefits, unmet_kwh = (
            np.zeros((homes, asked.shape[1])),
            np.zeros(homes),
            np.zeros(homes),
        )
        for group, own in parts:
            load_kw += sum_rows(own.load_kw, group.homes, homes)
            benefits += sum_rows(own.benefits, group.homes, homes)
            if own.unmet_kwh is not None:
                unmet_kwh += sum_rows(own.unmet_kwh, group.homes, homes)
        limited, overload_kw = self._limit_rows >= 0, np.zeros_like(load_kw)
        meters, rows = self._meters, self._limit_rows[limited]
        overload_kw[limited] = np.abs(meters.limits.of_nodes(rows).overload_kw(load_kw[limited]))
        benefits[limited] -= meters.cost(rows, load_kw[limited])

        price = prices.price_per_kwh[prices.parents]
        congestion, terms = self._table.each(Queries(self._first_homes, np.arange(count), price))
        assert self._first is not None
        if wanted:
            names = [name for cohort in self._cohorts for name in cohort.names()]
            schedules = CohortSchedules(names, [(g.homes, g.names, own) for g, own in parts])
        if not generated:
            rents, alone_kw = np.zeros(homes), self._each_kw(groups, self._first[0])
            rents[limited] = meters.rent(rows, congestion[limited])
            congestion[limited] += meters.added_per_kwh[rows]
            accounts += [
                Account(
                    name,
                    price[cohort_of[n]] + congestion[n],
                    congestion[n],
                    schedules=own,
                    least_cost=float(terms[n] + rents[n]),
                    rent=float(rents[n]),
                    alone_kw=alone_kw[n],
                )
                for n, (name, own) in enumerate(schedules.by_home())
            ]
        elif spool:
            spool(schedules)
        by_home = load_kw, benefits, terms, unmet_kwh, overload_kw
        return SettledRows(
            *[*(sum_rows(each, cohort_of, count) for each in by_home), self._first[1]]
        )

    def _each_kw(self, groups: Sequence[DeviceGroup], price_per_kwh: Matrix) -> Matrix:
        """Each home's answer to its cohort's price."""
        count, homes = len(self._cohorts), self._first_homes[-1]
        queries = Queries(self._first_homes, np.arange(count), price_per_kwh)
        mixes = zip(groups, self._table.mixed(queries, np.ones(count)), strict=True)
        loads_kw = [sum_rows(g.batch.form.totals(*mix)[0], g.homes, homes) for g, mix in mixes]
        total_kw: Matrix = np.sum(loads_kw, axis=0)
        return total_kw

    def _prices_of(self, round_: int) -> Matrix:
        """By cohort, bid and slot."""
        asked = self._asked[round_]
        prices = [asked.price_per_kwh[asked.parents]]
        if guides := asked.guides:
            price, spread = (
                each[asked.parents] for each in (guides.price_per_kwh, guides.spread_per_kwh)
            )
            random = np.random.default_rng([self._seed, round_])
            prices += [] if self._large else [levelled(price)]
            prices += [
                *probes(price, spread, guides.slope_per_kwh_kw, self._probes, round_, random)
            ]
        return np.stack(prices, axis=1)


def _generated(fleet: Fleet, first: int, last: int) -> list[DeviceGroup]:
    return [
        DeviceGroup(e.columns.kind.batch_of(e.columns), e.homes, [e.name] * len(e.homes))
        for e in fleet.devices_of(first, last)
    ]


def _by_type(homes: Sequence[Node]) -> Iterator[DeviceGroup]:
    by_type = defaultdict(list)
    for place, home in enumerate(homes):
        for device in home.devices:
            assert isinstance(device, BatchedDevice)
            by_type[type(device)].append((place, device))
    for kind, owned in by_type.items():
        devices = [device for _, device in owned]
        places = np.array([place for place, _ in owned])
        yield DeviceGroup(kind.batch(devices), places, [device.name for device in devices])
