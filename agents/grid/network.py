"""A node's `grid`: its limits, and its network in pandapower's tables and column names."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import acos, sqrt, tan
from typing import ClassVar, NamedTuple

from bidtree.agents.settings.fields import (
    Settings,
    choice,
    flag,
    integer,
    number,
    optional_choice,
    records,
    section,
    text,
)

PHASES = "abc"
DEGREES_PER_CLOCK_HOUR = 30


class Attachment(NamedTuple):
    """Where a child is on its parent's network."""

    bus: int
    phases: str = PHASES


@dataclass(frozen=True, kw_only=True)
class Element(Settings):
    """One row of a table."""

    noun: ClassVar[str]

    index: int = integer("Its number, unique in its table.", least=0)
    name: str | None = text("A label for messages.", default=None)

    @property
    def label(self) -> str:
        return f"{self.noun} {self.index}" + (f" ({self.name})" if self.name else "")

    @property
    def buses(self) -> tuple[int, ...]:
        return ()


@dataclass(frozen=True, kw_only=True)
class Bus(Element):
    """A point of the network."""

    noun = "bus"

    vn_kv: float = number("Rated voltage between phases, which is 1 pu.", "kV", above=0)
    in_service: bool = flag("Otherwise all that ends here is open.", default=True)


@dataclass(frozen=True, kw_only=True)
class ExternalGrid(Element):
    """Where the network is fed, at a fixed voltage."""

    noun = "external grid"

    bus: int = integer("Its bus.", least=0)
    vm_pu: float = number("Voltage.", "pu", default=1.0, least=0.5, most=1.5)
    va_degree: float = number("Voltage angle.", "degrees", default=0.0)
    s_sc_max_mva: float | None = number(
        "Short-circuit power, for unbalanced loads. Default: unlimited.",
        "MVA",
        default=None,
        above=0,
    )
    rx_max: float = number("R/X of its impedance.", default=0.1, least=0)
    x0x_max: float = number("Zero-sequence over positive-sequence reactance.", default=1.0, above=0)
    r0x0_max: float = number("R/X in the zero sequence.", default=0.1, least=0)

    @property
    def buses(self) -> tuple[int, ...]:
        return (self.bus,)


@dataclass(frozen=True, kw_only=True)
class Line(Element):
    """A cable or an overhead line."""

    noun = "line"

    from_bus: int = integer("One end.", least=0)
    to_bus: int = integer("The other end.", least=0)
    length_km: float = number("Length.", "km", above=0)
    r_ohm_per_km: float = number("Resistance.", "ohm/km", least=0)
    x_ohm_per_km: float = number("Reactance.", "ohm/km")
    c_nf_per_km: float = number("Capacitance.", "nF/km", default=0.0, least=0)
    g_us_per_km: float = number("Conductance.", "µS/km", default=0.0, least=0)
    r0_ohm_per_km: float | None = number(
        "Zero-sequence resistance, for single-phase children.", "ohm/km", default=None, least=0
    )
    x0_ohm_per_km: float | None = number(
        "Zero-sequence reactance, for single-phase children.", "ohm/km", default=None
    )
    c0_nf_per_km: float = number("Zero-sequence capacitance.", "nF/km", default=0.0, least=0)
    max_i_ka: float = number("Rated current.", "kA", above=0, unlimited=float("inf"))
    df: float = number("Derating factor on `max_i_ka`.", default=1.0, above=0)
    parallel: int = integer("How many such lines lie side by side.", default=1, least=1)

    def problems(self) -> Iterator[tuple[str, str]]:
        if not (self.r_ohm_per_km or self.x_ohm_per_km):
            yield "r_ohm_per_km", "a line needs an impedance; join its buses with a switch instead"

    @property
    def buses(self) -> tuple[int, ...]:
        return self.from_bus, self.to_bus

    @property
    def rated_a(self) -> float:
        return 1e3 * self.max_i_ka * self.df * self.parallel


@dataclass(frozen=True, kw_only=True)
class Transformer(Element):
    """A transformer with two windings, whose tap stays where it is."""

    noun = "transformer"

    hv_bus: int = integer("The bus on the high-voltage side.", least=0)
    lv_bus: int = integer("The bus on the low-voltage side.", least=0)
    sn_mva: float = number("Rated power.", "MVA", above=0)
    vn_hv_kv: float = number("Rated high voltage.", "kV", above=0)
    vn_lv_kv: float = number("Rated low voltage.", "kV", above=0)
    vk_percent: float = number("Short-circuit voltage.", "%", above=0)
    vkr_percent: float = number("Its real part.", "%", least=0)
    pfe_kw: float = number("Iron losses.", "kW", default=0.0, least=0)
    i0_percent: float = number("No-load current.", "%", default=0.0, least=0)
    shift_degree: float = number("Phase shift, a multiple of 30.", "degrees", default=0.0)
    tap_side: str | None = optional_choice("The winding that has the taps.", "hv", "lv")
    tap_pos: float = number("The tap in use.", default=0.0)
    tap_neutral: float = number("The tap that gives the rated voltages.", default=0.0)
    tap_step_percent: float = number("Voltage from one tap to the next.", "%", default=0.0)
    vector_group: str | None = text("Such as `Dyn`, for single-phase children.", default=None)
    vk0_percent: float | None = number(
        "`vk_percent` in the zero sequence, for single-phase children.", "%", default=None, least=0
    )
    vkr0_percent: float | None = number("Its real part.", "%", default=None, least=0)
    mag0_percent: float | None = number(
        "Zero-sequence magnetising impedance over that of `vk0_percent`. Default: unlimited.",
        "%",
        default=None,
        above=0,
    )
    mag0_rx: float = number("R/X of that impedance.", default=0.0, least=0)
    si0_hv_partial: float = number(
        "The high-voltage side's share of `vk0_percent`.", default=0.9, least=0, most=1
    )
    rn_ohm: float = number("Resistance from the star point to earth.", "ohm", default=0.0, least=0)
    xn_ohm: float = number("Reactance from the star point to earth.", "ohm", default=0.0)
    df: float = number("Derating factor on `sn_mva`.", default=1.0, above=0)
    parallel: int = integer("How many such transformers stand side by side.", default=1, least=1)

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.vkr_percent > self.vk_percent:
            yield "vkr_percent", "expected at most vk_percent"
        if (self.vkr0_percent or 0) > (self.vk0_percent or self.vk_percent):
            yield "vkr0_percent", "expected at most vk0_percent"
        hours = self.shift_degree / DEGREES_PER_CLOCK_HOUR
        if abs(hours - round(hours)) > 1e-4:
            yield "shift_degree", "expected a multiple of 30; a phase shifter cannot be converted"
        if min(self.tapped_kv) <= 0:
            yield "tap_pos", "this tap leaves the winding no voltage"

    @property
    def buses(self) -> tuple[int, ...]:
        return self.hv_bus, self.lv_bus

    @property
    def windings(self) -> str:
        """The vector group without its clock number, such as `dyn`."""
        return (self.vector_group or "").lower().rstrip("0123456789")

    @property
    def clock(self) -> int:
        return round(self.shift_degree / DEGREES_PER_CLOCK_HOUR) % 12

    @property
    def tapped_kv(self) -> tuple[float, float]:
        """The high and the low voltage at the tap in use."""
        ratio = 1 + (self.tap_pos - self.tap_neutral) * self.tap_step_percent / 100
        return (
            self.vn_hv_kv * (ratio if self.tap_side == "hv" else 1),
            self.vn_lv_kv * (ratio if self.tap_side == "lv" else 1),
        )

    def rated_a(self, side_kv: float) -> float:
        return 1e3 * self.sn_mva * self.df * self.parallel / (sqrt(3) * side_kv)


@dataclass(frozen=True, kw_only=True)
class Switch(Element):
    """A switch between a bus and a line, a transformer or another bus."""

    noun = "switch"

    bus: int = integer("Its bus.", least=0)
    et: str = choice("What is on its other side: a bus, a line or a transformer.", "b", "l", "t")
    element: int = integer("The index of that.", least=0)
    closed: bool = flag("Whether it conducts.", default=True)
    z_ohm: float = number("Impedance, if it joins two buses.", "ohm", default=0.0, least=0)

    @property
    def buses(self) -> tuple[int, ...]:
        return (self.bus, self.element) if self.et == "b" else (self.bus,)


@dataclass(frozen=True, kw_only=True)
class Shunt(Element):
    """A fixed admittance, such as a capacitor bank."""

    noun = "shunt"

    bus: int = integer("Its bus.", least=0)
    p_mw: float = number("Active power of one step at `vn_kv`.", "MW", default=0.0)
    q_mvar: float = number("Reactive power of one step; a capacitor's is negative.", "Mvar")
    vn_kv: float | None = number("Rated voltage. Default: its bus's.", "kV", default=None, above=0)
    step: float = number("How many steps are switched in.", default=1.0, least=0)

    @property
    def buses(self) -> tuple[int, ...]:
        return (self.bus,)


@dataclass(frozen=True, kw_only=True, eq=False)
class Network(Settings):
    """The part of a pandapower network that carries power, without loads and generators."""

    f_hz: float = number("Frequency.", "Hz", default=50.0, above=0)
    bus: tuple[Bus, ...] = records("Buses.", Bus)
    ext_grid: tuple[ExternalGrid, ...] = records("External grids.", ExternalGrid)
    line: tuple[Line, ...] = records("Lines.", Line, default=())
    trafo: tuple[Transformer, ...] = records("Transformers.", Transformer, default=())
    switch: tuple[Switch, ...] = records("Switches.", Switch, default=())
    shunt: tuple[Shunt, ...] = records("Shunts.", Shunt, default=())

    def problems(self) -> Iterator[tuple[str, str]]:
        rated_kv = {bus.index: bus.vn_kv for bus in self.bus}
        if not self.ext_grid:
            yield "ext_grid", "the network has no external grid in service, so nothing feeds it"
        for table in ("bus", "ext_grid", "line", "trafo", "switch", "shunt"):
            elements: tuple[Element, ...] = getattr(self, table)
            for index, count in Counter(each.index for each in elements).items():
                if count > 1:
                    yield table, f"{count} rows have the index {index}"
            for each in elements:
                if cause := _misplaced(each, rated_kv):
                    yield table, f"{each.label} {cause}"
        branches = {"l": self.line, "t": self.trafo}
        ends = {(et, b.index, bus) for et, own in branches.items() for b in own for bus in b.buses}
        for switch in (s for s in self.switch if s.et != "b" and not s.closed):
            if (switch.et, switch.element, switch.bus) not in ends:
                what = f"{'line' if switch.et == 'l' else 'transformer'} {switch.element}"
                yield "switch", f"{switch.label} opens {what}, which has no end at bus {switch.bus}"


def _misplaced(element: Element, rated_kv: dict[int, float]) -> str | None:
    if unknown := [bus for bus in element.buses if bus not in rated_kv]:
        return f"is at bus {unknown[0]}, which the network does not have"
    levels_kv = sorted({rated_kv[bus] for bus in element.buses})
    is_open = isinstance(element, Switch) and not element.closed
    if len(levels_kv) > 1 and not (is_open or isinstance(element, Transformer)):
        return f"joins buses of {levels_kv[0]:g} and {levels_kv[1]:g} kV without a transformer"
    return None


@dataclass(frozen=True, kw_only=True, eq=False)
class Grid(Settings):
    """The network between a node and its children, and the limits to keep in it."""

    shorthand = "file"

    file: str | None = text(
        "A network as `pandapower.to_json` writes it, relative to the tree file.",
        default=None,
        longest=4096,
    )
    min_voltage_pu: float = number(
        "Lowest voltage at each child's bus and phases.", "pu", default=0.9, least=0, most=1.5
    )
    max_voltage_pu: float = number("Highest voltage there.", "pu", default=1.1, least=0.5, most=2)
    max_loading_percent: float = number(
        "Highest current in each line and transformer, over its rated current.",
        "%",
        default=100.0,
        above=0,
    )
    power_factor: float = number(
        "Of every child, which draws reactive power as it imports and gives it as it exports.",
        default=0.97,
        least=0.1,
        most=1,
    )
    network: Network | None = section(
        "In place of `file`: the network itself, as `expand` writes it.", Network, default=None
    )
    """The loader always sets this, and clears `file`."""

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.min_voltage_pu >= self.max_voltage_pu:
            yield "min_voltage_pu", f"expected less than max_voltage_pu ({self.max_voltage_pu:g})"
        if self.file is None and self.network is None:
            yield "file", "missing: expected a network that `pandapower.to_json` wrote"
        if self.file and self.network:
            yield "network", "a grid has a file or a network, not both"

    def warnings(self) -> Iterator[str]:
        if self.max_loading_percent <= 2:
            yield f"max_loading_percent is {self.max_loading_percent:g}; the full rating is 100"

    @property
    def kvar_per_kw(self) -> float:
        return tan(acos(self.power_factor))
