"""What a tree file says about each node."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from functools import cached_property
from ipaddress import ip_address
from itertools import islice, pairwise
from math import inf
from typing import Literal, Self

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.fleet.generator import Fleet
from bidtree.agents.grid.network import PHASES, Attachment, Grid
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.tariff import Tariff
from bidtree.agents.settings.amperes import fuse_field, fuses_in_kw, phases_field, volts_field
from bidtree.agents.settings.broker import Broker
from bidtree.agents.settings.faults import Fault
from bidtree.agents.settings.fields import (
    Restatable,
    flag,
    integer,
    optional_choice,
    records,
    section,
    series,
    text,
)
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.link import Link
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.impairment import Quality
from bidtree.protocol.keys import is_key
from bidtree.protocol.messages import Vector
from bidtree.protocol.sockets import parse_address

MAX_FLEET_HOME_SLOTS = 250_000_000

Role = Literal["central", "feeder", "fleet", "home"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Node(Restatable):
    """A coordinator, with `children` below it or, in a home, `devices`."""

    horizon: Horizon
    name: str = text("Unique in the tree.")
    import_limit_kw: Vector = series(
        "Most power drawn by everything below.", "kW", default=inf, least=0, unlimited=inf
    )
    export_limit_kw: Vector = series(
        "Most power fed in by everything below.", "kW", default=inf, least=0, unlimited=inf
    )
    import_limit_amps: float | None = fuse_field("Its fuse, on each phase.", "import_limit_kw")
    export_limit_amps: float | None = fuse_field("The same for feeding in.", "export_limit_kw")
    phases: int | None = phases_field("How many its limits in amperes are for.")
    volts: float | None = volts_field()
    tariff: Tariff | None = section("What it pays at its own meter.", Tariff, default=None)
    grid: Grid | None = section("The network that its children are on.", Grid, default=None)
    bus: int | None = integer("Its bus in its parent's `grid`, by index.", default=None, least=0)
    phase: str | None = optional_choice(
        "Its phase at that bus. Default: `abc`, a third on each.", PHASES, *PHASES
    )
    pack: bool = flag("Host everything below inside this node's process.", default=False)
    fallback_kw: Vector = series("The load counted for it until it first bids.", "kW", default=0.0)
    failsafe_kw: Vector | None = series(
        "Under a schedule: its cap when it has heard of none for now. "
        "Default: an equal share, per home, of the tightest limit above it.",
        "kW",
        default=None,
        least=0,
        unlimited=inf,
    )
    link: Link | None = section(
        "Its link to its parent. Default: the tree's `link`.", Link, default=None
    )
    fleet: Fleet | None = section("Generated homes, in place of `children`.", Fleet, default=None)
    faults: tuple[Fault, ...] | None = records("Scripted faults.", Fault, default=None)
    address: str | None = text(
        "For `deploy`: the `host:port` at which its children reach it. It uses the next port too.",
        default=None,
    )
    listen: str | None = text(
        "For `deploy`: the IP address to listen on. Default: that in `address`; all, for a name.",
        default=None,
    )
    public_key: str | None = text(
        "For `deploy`: from `bidtree keygen` on its box. Default: `deploy` makes the pair.",
        default=None,
    )
    mqtt: Broker | None = section(
        "For `deploy`: the broker with its meter and, in a home, its devices.", Broker, default=None
    )
    is_root: bool = False
    children: tuple["Node", ...] = ()
    devices: tuple[Device, ...] = ()
    actual_devices: tuple[Device, ...] = ()
    """For `replay`: those of its devices that differ from the forecast, as they really are."""
    warm_congestion_per_kwh: Vector | float = 0.0
    """The price of its limit in the first round, from an earlier clearing."""

    def restated(self, given: Set[str]) -> Self:
        return replace(self, **fuses_in_kw(self)) if self.phases or self.volts else self

    def problems(self) -> Iterator[tuple[str, str]]:
        for key, read in (("address", parse_address), ("listen", ip_address)):
            try:
                if (value := getattr(self, key)) is not None:
                    read(value)
            except ValueError as error:
                yield key, str(error)
        if self.public_key is not None and not is_key(self.public_key):
            yield "public_key", "expected the 64 hexadecimal digits that `bidtree keygen` prints"
        if self.is_root and self.failsafe_kw is not None:
            yield "failsafe_kw", "the root's cap is its import_limit_kw; put this on its children"
        if self.fleet and (self.children or self.devices):
            yield "fleet", "a node has a fleet, children or devices, but only one of them"
        if self.fleet and self.fleet.homes * self.horizon.slots > MAX_FLEET_HOME_SLOTS:
            yield (
                "fleet",
                f"homes times slots exceed the limit of {MAX_FLEET_HOME_SLOTS:,}; split it",
            )
        for node in self._hosted():
            if node.faults:
                yield "pack", f"node {node.name!r} has faults, so it needs a process of its own"

    def warnings(self) -> Iterator[str]:
        if linked := [node.name for node in self._hosted() if node.link]:
            yield f"it is packed, so a link below it, as that of {linked[0]!r}, has no effect"

    def _hosted(self) -> Iterator["Node"]:
        return islice(self.walk(), 1, None if self.pack else 1)

    @property
    def role(self) -> Role:
        if self.is_root:
            return "central"
        return "fleet" if self.fleet else "home" if self.devices else "feeder"

    @property
    def hosts(self) -> bool:
        """Whether its members are in its own process."""
        return self.pack or not self.children

    @property
    def linked_children(self) -> tuple["Node", ...]:
        return () if self.hosts else self.children

    @property
    def attachments(self) -> list[Attachment]:
        """Where each child is on its `grid`; none without one."""
        return [Attachment(c.bus, c.phase or PHASES) for c in self.children if c.bus is not None]

    @property
    def quality(self) -> Quality:
        return self.link.quality if self.link else Quality()

    @property
    def round_trip_s(self) -> float:
        """The most that its link takes for the largest request and the largest reply."""
        quality, size_bytes = self.quality, 48 * self.horizon.slots + 500
        return 2 * (quality.transit_s(size_bytes) + quality.jitter_s)

    @property
    def repeat_s(self) -> float:
        """How long its link waits to repeat a message. TCP loses none unless it reconnects."""
        return 1.1 * self.round_trip_s + (0.025 if self.quality.loss else 1.0)

    def own_part(self) -> "Node":
        """All that this node's process is told: of a linked child, only its link and its bus."""
        own = self if self.bus is None else replace(self, bus=None, phase=None)
        return (
            replace(own, children=tuple(c._outside() for c in self.children))
            if self.linked_children
            else own
        )

    def _outside(self) -> "Node":
        unlimited_kw = np.full(self.horizon.slots, inf)
        return Node(
            horizon=self.horizon,
            name=self.name,
            import_limit_kw=unlimited_kw,
            export_limit_kw=unlimited_kw,
            bus=self.bus,
            phase=self.phase,
            fallback_kw=self.fallback_kw,
            link=self.link,
            public_key=self.public_key,
        )

    def processes(self) -> Iterator["Node"]:
        """This node and those below it that are processes of their own, parents first."""
        yield self
        for child in self.linked_children:
            yield from child.processes()

    def limits(self, market: MarketSettings) -> Limits:
        limits_kw = self.import_limit_kw, self.export_limit_kw
        return Limits(*limits_kw, market.penalty_per_kwh, self.horizon.step_h, self.tariff)

    def fleet_home(self, number: int) -> str:
        return f"{self.name}-{number + 1}"

    @cached_property
    def hosted_homes(self) -> int:
        """How many homes its process works for."""
        nodes = self.walk() if self.hosts else ()
        return sum(node.fleet.homes if node.fleet else node.role == "home" for node in nodes)

    @cached_property
    def homes(self) -> int:
        """How many it has, or is. A linked child, of which a process knows nothing, is one."""
        return self.fleet.homes if self.fleet else sum(c.homes for c in self.children) or 1

    def written_out(self) -> "Node":
        """The same tree with each fleet as a packed feeder of ordinary homes."""
        if self.fleet is None:
            return replace(self, children=tuple(child.written_out() for child in self.children))
        devices: list[list[Device]] = [[] for _ in range(self.fleet.homes)]
        for group in self.fleet.devices_of(0, self.fleet.homes):
            for home, device in zip(group.homes.tolist(), group.devices(), strict=True):
                devices[home].append(device)
        homes = [
            replace(self._generated(self.fleet_home(n), self.fleet.fuse_kw), devices=tuple(own))
            for n, own in enumerate(devices)
        ]
        streets = [
            replace(street, children=tuple(homes[numbers.start : numbers.stop]))
            for street, numbers in self.fleet_streets()
        ]
        return replace(self, fleet=None, pack=True, children=tuple(streets or homes))

    def fleet_streets(self) -> list[tuple["Node", range]]:
        """Each without its homes, and their numbers."""
        assert self.fleet is not None
        firsts, limit_kw = self.fleet.streets, self.fleet.street_limit_kw
        return [
            (self._generated(f"{self.name}-street-{n}", limit_kw), range(first, last))
            for n, (first, last) in enumerate(pairwise([*firsts, self.fleet.homes]), 1)
        ]

    def _generated(self, name: str, limit_kw: Vector | None) -> "Node":
        zeros = np.zeros(self.horizon.slots)
        limit_kw = zeros + inf if limit_kw is None else limit_kw
        return Node(
            horizon=self.horizon,
            name=name,
            import_limit_kw=limit_kw,
            export_limit_kw=limit_kw,
            fallback_kw=zeros,
        )

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()
