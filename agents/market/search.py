"""A coordinator's search for its members' on/off patterns, over several rounds.

A price cannot say that a whole run does not fit, so members are also asked about *rooms*: what
the others leave them. The rooms come from *dives*. A dive frees a few members of their patterns,
and asks them in turn, one a round, while those still to come count as free to mix all their bids.
An integer master then selects among the patterns of all rounds.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

from bidtree.agents.market.integer_master import (
    Above,
    Columns,
    Selection,
    best_mix,
    promising_choices,
)
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.pool import Recipe, loads_of, pattern_label
from bidtree.agents.market.room import RoomCost, member_room
from bidtree.protocol.messages import (
    BIDS_PER_ROUND,
    ROOMS,
    UNBOUNDED_KW,
    Bid,
    Bids,
    Room,
    Vector,
    Weights,
)

MOST_MEMBERS = 64
"""A coordinator with more leaves the search to the others, and selects as in a large tree."""
# The integer master's size: patterns over all on/off members, and their least and most for each.
_PATTERNS, _FEWEST_PATTERNS, _MOST_PATTERNS = 64, 2 * ROOMS, 24
_SPARE_COLUMNS = 12
_CONVEX, _TIE, _REACH = 0, 1e-7, 2.0
# How far a dive's first prices stray, and what it costs to take room that others could give up.
# Each is drawn between a share of the price from above and a share of the local price.
_STRAY, _PUSH = (0.02, 0.6), (0.03, 3.0)

Choice = Mapping[str, int]
"""The label of each member's pattern."""


@dataclass(eq=False)
class _Dive:
    held: dict[str, Columns]
    """The pattern of each member that is not free."""
    turns: list[str]
    """Who is yet to be asked."""


class Search:
    def __init__(self, ledger: Ledger, name: str, within_s: float) -> None:
        self._ledger, self._seed, self._within_s = ledger, crc32(name.encode()), within_s
        self._relaxed: dict[str, list[Bid]] = {}
        # Patterns and their bids are both in the order of their last use.
        self._patterns: dict[str, dict[int, dict[int, Bid]]] = {name: {} for name in ledger.pools}
        self._epochs: dict[str, int | None] = {}
        self._choices: dict[int, Choice] = {}
        self._asked: dict[str, list[_Dive]] = {}
        self._polished: Choice | None = None

    def note_relaxed_bids(self) -> None:
        """They show what each member could do, and are dropped once it commits."""
        pools = self._ledger.pools.items()
        if not self._relaxed and len(pools) <= MOST_MEMBERS:
            self._relaxed = {name: list(pool.active.values()) for name, pool in pools}

    def rooms(
        self, weights: Weights, aboves: Sequence[Above], round_: int
    ) -> tuple[dict[str, tuple[Room, ...]], Selection | None]:
        """What to ask each member. `weights` name the best plan so far, whose master comes back
        too unless this is the first round."""
        self._random = np.random.default_rng([self._seed, round_])
        ledger, choice = self._ledger, self._choices.get(next(iter(weights), -1))
        held: dict[str, Columns] = {name: pool.active for name, pool in ledger.pools.items()}
        for name, label in (choice or {}).items():
            held[name] = self._patterns[name].get(label) or held[name]
        self._choice, self._reach_kw = (
            choice,
            {
                name: max(float(np.abs(bid.load_kw).max()) for bid in [*self._relaxed[name], *own])
                for name, own in zip(self._patterns, self._every_bid(), strict=True)
            },
        )
        best = best_mix(held, ledger.row_set, aboves[0])
        switching = [name for name in ledger.pools if ledger.on_off_homes.get(name)]
        waiting = [dive for dives in self._asked.values() for dive in dives if dive.turns]
        # After each change, every member is first asked what it makes of the room that it has.
        changed, self._polished = choice is None or choice != self._polished, choice
        self._asked, rooms, plans = {}, {}, [best]
        for name in sorted(ledger.pools, key=lambda name: name not in switching):
            if name not in switching:
                rooms[name] = tuple(self._room(name, plans[n % len(plans)]) for n in range(ROOMS))
                continue
            dives = [_Dive(dict(held), [name])] * changed
            dives += [dive for dive in waiting if dive.turns[0] == name]
            dives += [self._new_dive(name, held, switching) for _ in range(ROOMS - len(dives))]
            self._asked[name], own = dives[:ROOMS], []
            for n, dive in enumerate(self._asked[name]):
                above = aboves[n % len(aboves)]
                plan = best if changed and not n else self._relaxed_plan(dive, above)
                room = self._room(name, plan)
                own.append(self._softened(name, room, plan) if len(dive.turns) > 1 else room)
                plans.append(plan)
            rooms[name] = tuple(own)
        return rooms, best if choice else None

    def pool(self, answers: Mapping[str, Bids], pooled: RoundBids, price: Vector) -> RoundBids:
        """File the round's bids under their patterns. The term of the result is an estimate."""
        ledger, term, prices = self._ledger, pooled.bound_term, self._ledger.by_member(price)
        self._latest: dict[str, int] = {}
        for name, pool in ledger.pools.items():
            patterns, answer = self._patterns[name], answers.get(name)
            if self._epochs.get(name, -1) != pool.epoch:
                self._epochs[name] = pool.epoch
                patterns.clear()
                if not ledger.on_off_homes.get(name):
                    patterns[_CONVEX] = pool.active
            if answer is None or answer.round != ledger.round:
                numbers = [] if patterns else pooled.numbers[name]
                labels = self._unlabelled(name, [pool.bids[number] for number in numbers])
            else:
                # Equal sums may be made of different plans, so each keeps its own number.
                numbers = list(
                    range(answer.round * BIDS_PER_ROUND, (answer.round + 1) * BIDS_PER_ROUND)
                )
                pool.bids.update(zip(numbers, answer.bids, strict=False))
                numbers = numbers[: len(answer.bids)]
                labels = list(answer.patterns) or self._unlabelled(name, answer.bids)
                if not answer.patterns:
                    term += pool.best(prices[name], ledger.step_h)[1] - answer.bound_term
            for number, label in zip(numbers, labels, strict=True):
                columns = patterns[label] = patterns.pop(label, {})
                if not any(_same(pool.bids[number], bid) for bid in columns.values()):
                    columns[number] = pool.bids[number]
            for dive, label in zip(self._asked.get(name, ()), labels, strict=False):
                dive.held[name] = patterns[label]
            for dive in self._asked.get(name, ()):
                del dive.turns[0]
            self._latest[name] = labels[-1] if labels else next(reversed(patterns))
        return replace(pooled, bound_term=term)

    def select(self, above: Above) -> Recipe:
        """At the root: the round's only bid."""
        return self._offer([self._cheapest(above)])[0]

    def proposals(self, rooms: Sequence[Room], price_per_kwh: Vector) -> list[Recipe]:
        """Below the root: bids in the order that a home's have."""
        step_h = self._ledger.step_h
        known: dict[bytes, tuple[Choice, Selection]] = {}
        answers, further = [], []
        for cost in (RoomCost(room, step_h) for room in rooms):
            if (key := cost.key()) not in known:
                known[key] = self._cheapest(cost)
            choice, plan = known[key]
            answers.append(known[key])
            price = cost.giving_way(plan.load_kw, self._random)
            alike = np.array_equal(price, cost.room.price_per_kwh)
            further.append(known[key] if alike else self._mixed(choice, RoomCost.at(price, step_h)))
        kept = self._kept_choice()
        own = [self._mixed(kept, RoomCost.at(price_per_kwh, step_h))]
        own.append(self._mixed(kept, RoomCost(rooms[0], step_h)))
        return self._offer([*answers, *further, *own])

    def labels(self, count: int) -> tuple[int, ...]:
        """Of the round's bids."""
        first = self._ledger.round * BIDS_PER_ROUND
        if not self._ledger.on_off:
            return (_CONVEX,) * count
        choices = (self._choices[first + n].values() for n in range(count))
        return tuple(pattern_label(b"%d" % label for label in each) for each in choices)

    def _new_dive(self, first: str, held: Mapping[str, Columns], switching: list[str]) -> _Dive:
        others = [name for name in switching if name != first]
        count = min(len(others), int(self._random.geometric(0.5)))
        free = [others[n] for n in self._random.permutation(len(others))[:count]]
        again = [first] if free and self._random.random() < 0.5 else []
        kept = {name: columns for name, columns in held.items() if name not in (first, *free)}
        return _Dive(kept, [first, *free, *again])

    def _relaxed_plan(self, dive: _Dive, above: Above) -> Selection:
        columns = {
            name: dive.held.get(name) or dict(enumerate([*self._relaxed[name], *own]))
            for name, own in zip(self._patterns, self._every_bid(), strict=True)
        }
        return best_mix(columns, self._ledger.row_set, above)

    def _every_bid(self) -> list[list[Bid]]:
        return [
            [bid for columns in patterns.values() for bid in columns.values()]
            for patterns in self._patterns.values()
        ]

    def _room(self, name: str, plan: Selection) -> Room:
        others_kw, row_set = plan.load_kw - plan.members[name].load_kw, self._ledger.row_set
        loads_kw, member = loads_of(plan.members.values()), list(plan.members).index(name)
        room = member_room(plan.room, row_set.on_total(loads_kw, member), plan.load_kw, others_kw)
        # Without the bounds that it is far from, its rooms are more often the same.
        reach_kw = _REACH * self._reach_kw[name]
        return replace(
            room,
            least_kw=np.where(room.least_kw < -reach_kw, -UNBOUNDED_KW, room.least_kw),
            most_kw=np.where(room.most_kw > reach_kw, UNBOUNDED_KW, room.most_kw),
        )

    def _softened(self, name: str, room: Room, plan: Selection) -> Room:
        """Those who come later can give way, at about the local price."""
        ledger, random, congestion = self._ledger, self._random, plan.congestion
        own_per_kwh = ledger.by_member(congestion.per_kwh)[name] - congestion.shared_per_kwh
        local_price_per_kwh = plan.local_price_per_kwh + own_per_kwh
        typical = ledger.typical_price_per_kwh(room.price_per_kwh)
        local = max(ledger.typical_price_per_kwh(local_price_per_kwh), typical)
        stray, push = (
            np.exp(random.uniform(np.log(least * typical), np.log(most * local)))
            for least, most in (_STRAY, _PUSH)
        )
        scarcity = local_price_per_kwh - room.price_per_kwh
        contended = (
            ledger.row_set.rows
            or ledger.limits.tariff
            or room.slope_per_kwh_kw.any()
            or abs(scarcity).max() > 1e-4 * typical
        )
        noise = stray * random.normal(size=len(scarcity)) if contended else 0.0
        return replace(
            room,
            price_per_kwh=room.price_per_kwh + noise,
            under_per_kwh=np.minimum(room.under_per_kwh, np.maximum(-scarcity, 0.0) + push),
            over_per_kwh=np.minimum(room.over_per_kwh, np.maximum(scarcity, 0.0) + push),
        )

    def _unlabelled(self, name: str, bids: Iterable[Bid]) -> list[int]:
        """A member that gives no labels can mix all its bids, or none."""
        on_off = name in self._ledger.on_off_homes
        return [pattern_label([bid.load_kw.tobytes()]) if on_off else _CONVEX for bid in bids]

    def _kept_choice(self) -> Choice:
        """That of the best plan so far. In the first round, it is each member's last bid."""
        choice = self._choice or {}
        return {
            name: choice[name] if choice.get(name) in patterns else self._latest[name]
            for name, patterns in self._patterns.items()
        }

    def _cheapest(self, above: Above) -> tuple[Choice, Selection]:
        labels = {name: list(patterns) for name, patterns in self._patterns.items()}
        columns = {name: list(patterns.values()) for name, patterns in self._patterns.items()}
        kept = self._kept_choice()
        best = self._mixed(kept, above)
        for places in promising_choices(columns, self._ledger.row_set, above, self._within_s):
            choice = {name: labels[name][n] for name, n in zip(labels, places, strict=True)}
            other = best if choice == kept else self._mixed(choice, above)
            if other[1].cost < best[1].cost - _TIE * abs(best[1].cost):
                best = other
        return best

    def _mixed(self, choice: Choice, above: Above) -> tuple[Choice, Selection]:
        columns = {name: self._patterns[name][label] for name, label in choice.items()}
        return choice, best_mix(columns, self._ledger.row_set, above)

    def _offer(self, bids: Sequence[tuple[Choice, Selection]]) -> list[Recipe]:
        """Note the patterns of the round's bids, and forget what has long been idle."""
        for index, (choice, plan) in reversed(list(enumerate(bids))):
            self._choices[self._ledger.round * BIDS_PER_ROUND + index] = choice
            for name, label in choice.items():
                columns = self._patterns[name][label] = self._patterns[name].pop(label)
                for number in sorted(plan.recipe[name], key=plan.recipe[name].__getitem__):
                    columns[number] = columns.pop(number)
        spare = len(self._ledger.limits.import_kw) + _SPARE_COLUMNS
        share = _PATTERNS // max(len(self._ledger.on_off_homes), 1)
        kept = min(max(share, _FEWEST_PATTERNS), _MOST_PATTERNS)
        for patterns in self._patterns.values():
            for label in list(patterns)[:-kept]:
                del patterns[label]
            for columns in patterns.values():
                for number in list(columns)[:-spare]:
                    del columns[number]
        return [plan.recipe for _, plan in bids]


def _same(one: Bid, other: Bid) -> bool:
    near_kw = np.abs(one.load_kw - other.load_kw).max() < 1e-7
    return bool(near_kw) and abs(one.benefit - other.benefit) < 1e-8
