"""Limits that a network file gives to single elements. Only the tree's `grid` sets limits."""

from collections.abc import Iterator, Sequence
from math import inf, isclose

from bidtree.agents.grid.network import Element, Grid, Line, Network, Switch, Transformer
from bidtree.agents.grid.wiring import Wiring
from bidtree.topology.grids.conversion import some_of
from bidtree.topology.grids.pandapower_file import PandapowerFile
from bidtree.topology.parsing.values import UnexpectedError, to_number

_USUAL = Grid()

_Rated = list[tuple[Element, float]]


class Ratings:
    """Those of the elements whose current or voltage a plan can change."""

    def __init__(self, file: PandapowerFile, network: Network) -> None:
        wiring = Wiring(network)
        held_pu = {wiring.busbar.get(each.bus): each.vm_pu for each in network.ext_grid}
        lines = [each for each in wiring.branches if isinstance(each, Line)]
        trafos = [each for each in wiring.branches if isinstance(each, Transformer)]
        buses = [each for each in network.bus if each.index in wiring.busbar]
        # An external grid holds its bus at one voltage, which keeps a limit or never does.
        held = {bus.index: held_pu.get(wiring.busbar[bus.index]) for bus in buses}

        self._loadings = [
            *_rated(file, "line", lines, "max_loading_percent"),
            *_rated(file, "trafo", trafos, "max_loading_percent"),
        ]
        self._lowest = [
            (bus, pu)
            for bus, pu in _rated(file, "bus", buses, "min_vm_pu")
            if pu > (held[bus.index] or 0)
        ]
        self._highest = [
            (bus, pu)
            for bus, pu in _rated(file, "bus", buses, "max_vm_pu")
            if pu < (held[bus.index] or inf)
        ]

        branch_a = {("l", each.index, bus): each.rated_a for each in lines for bus in each.buses}
        for each in trafos:
            branch_a["t", each.index, each.hv_bus] = each.rated_a(each.vn_hv_kv)
            branch_a["t", each.index, each.lv_bus] = each.rated_a(each.vn_lv_kv)
        closed = [each for each in network.switch if each.closed and each.bus in wiring.busbar]
        self._couplers: _Rated = []
        self._switches: list[tuple[Switch, float, float]] = []
        """Each with its rating in kA, and in per cent of its line's or transformer's."""
        for switch, ka in _rated(file, "switch", closed, "in_ka"):
            assert isinstance(switch, Switch)
            if switch.et == "b":
                self._couplers += [(switch, ka)] if switch.element in wiring.busbar else []
            elif rated_a := branch_a.get((switch.et, switch.element, switch.bus)):
                self._switches.append((switch, ka, 1e5 * ka / rated_a))

    def warning(self, grid: Grid) -> str | None:
        """Names those that are tighter than the grid's limits, and how to keep them."""
        found = ". ".join(self._not_kept(grid))
        return (
            f"it has limits that are tighter than the grid's, and are not kept. {found}"
            if found
            else None
        )

    def _not_kept(self, grid: Grid) -> Iterator[str]:
        def is_tighter(key: str, value: float) -> bool:
            # Files carry the usual values unasked, so a grid that is looser overrules them.
            in_force, usual = getattr(grid, key), getattr(_USUAL, key)
            if any(isclose(value, other, rel_tol=1e-5) for other in (in_force, usual)):
                return False
            return bool(value > in_force if key == "min_voltage_pu" else value < in_force)

        for column, key, rated, other_way in (
            ("max_loading_percent", "max_loading_percent", self._loadings, ", or move it into df"),
            ("min_vm_pu", "min_voltage_pu", self._lowest, ", which holds where a child is"),
            ("max_vm_pu", "max_voltage_pu", self._highest, ", which holds where a child is"),
        ):
            if tighter := [each for each in rated if is_tighter(key, each[1])]:
                tighter.sort(key=lambda each: each[1], reverse=key == "min_voltage_pu")
                yield (
                    f"For {column} of {_some(tighter)}: change the grid's {key} from "
                    f"{getattr(grid, key):g} to {tighter[0][1]:g}{other_way}"
                )
        weak: _Rated = [
            (switch, ka)
            for switch, ka, percent in sorted(self._switches, key=lambda each: each[2])
            if is_tighter("max_loading_percent", percent)
        ]
        if weak:
            advice = "lower the line's max_i_ka or the transformer's df to match"
            yield f"For in_ka of {_some(weak)}: {advice}"
        if self._couplers:
            advice = "join the buses by a short line with that max_i_ka instead"
            yield f"For in_ka of {_some(self._couplers)}: {advice}"


def _rated(file: PandapowerFile, table: str, elements: Sequence[Element], column: str) -> _Rated:
    cells = {_number(row["index"]): row.get(column) for row in file.tables.get(table, ())}
    found = [(each, _number(cells.get(each.index))) for each in elements]
    # An empty cell, zero and infinity all stand for no limit.
    return [(each, value) for each, value in found if value and 0 < value < inf]


def _number(cell: object) -> float | None:
    try:
        return None if cell is None else to_number(cell)
    except UnexpectedError:
        return None


def _some(rated: _Rated) -> str:
    return some_of([f"{each.label} at {value:g}" for each, value in rated])
