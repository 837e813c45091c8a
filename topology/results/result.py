"""What a clearing gives: the keys of `result.json`, as in docs/reference/results.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from bidtree.agents.devices.controller import Label
from bidtree.agents.market.figures import Round
from bidtree.protocol.messages import Vector

RESULT_FORMAT = 1


@dataclass(frozen=True, eq=False)
class GridFigures:
    """From the AC flows of one plan. A slot whose flow does not converge has NaN."""

    min_voltage_pu: Vector
    max_voltage_pu: Vector
    max_loading_percent: Vector
    losses_kw: Vector
    child_min_voltage_pu: Mapping[str, float]
    child_max_voltage_pu: Mapping[str, float]
    branch_max_loading_percent: Mapping[str, float]
    """Of the lines and transformers that are loaded most, with or without coordination."""


@dataclass(frozen=True, eq=False)
class GridResult(GridFigures):
    """The figures of the schedules written."""

    kept: bool
    """Whether every limit holds, within the tolerance."""
    overload_kwh: float
    uncoordinated: GridFigures | None
    """None if the node never bid."""


@dataclass(frozen=True, eq=False)
class NodeResult:
    role: str
    parent: str | None
    pid: int
    homes: int
    load_kw: Vector
    price_per_kwh: Vector
    payment: float
    congestion_rent: float
    regret: float
    import_limit_kw: Vector | None
    export_limit_kw: Vector | None
    overload_kwh: float
    unmet_kwh: float
    silent_rounds: int
    confirmed: bool
    difference_kwh: float
    bytes_up_per_round: float
    bytes_down_per_round: float
    grid: GridResult | None = None
    tariff_cost: float = 0.0
    bill: float = 0.0
    uncoordinated_bill: float | None = None
    """None if some home never bid."""


@dataclass(frozen=True, eq=False)
class DeviceSchedule:
    home: str
    device: str
    kw: Vector
    states: Mapping[str, Vector]
    labels: Sequence[Label] = ()
    """Its type's words for the states, where the type is known."""


@dataclass(frozen=True, eq=False)
class Uncoordinated:
    """The response to the first round's price, and what it would have cost."""

    load_kw: Vector
    price_per_kwh: Vector
    generation_cost: float
    payment: float
    peak_kw: float
    peak_to_average: float | None
    tariff_cost: float | None = 0.0


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    method: str
    rounds: int
    seconds: float
    objective: float
    lower_bound: float | None
    relative_gap: float | None
    generation_cost: float
    payment: float
    peak_kw: float
    peak_to_average: float | None
    overload_kwh: float
    imbalance_kwh: float
    unmet_kwh: float
    currency: str
    step_minutes: int
    times: tuple[datetime, ...]
    price_per_kwh: Vector
    load_kw: Vector
    sources_kw: Mapping[str, Vector]
    uncoordinated: Uncoordinated
    history: tuple[Round, ...]
    nodes: Mapping[str, NodeResult]
    warnings: tuple[str, ...]
    schedules: tuple[DeviceSchedule, ...]
    """Written to `schedules.csv`, not to `result.json`."""
    tariff_cost: float = 0.0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run early. `result` is the best plan so far, and has been written."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result
