"""The part of a result that the report shows, taken from a `Result` or from `result.json`.

Keys that it does not know are ignored, so it reads the results of other releases too.
"""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from bidtree.agents.market.figures import Round
from bidtree.agents.settings.words import plural
from bidtree.protocol.messages import Vector


def _vector(value: Any) -> Vector:
    if not isinstance(value, list | np.ndarray):
        raise ValueError("expected a list of numbers")
    try:
        return np.asarray(value, dtype=float).reshape(len(value))
    except TypeError:
        raise ValueError("expected a list of numbers") from None


Series = Annotated[Vector, PlainValidator(_vector)]
Converged = Annotated[float | None, AfterValidator(lambda value: value if value == value else None)]
"""None where no power flow converged, which is NaN in a `Result` and null in its file."""


class _View(BaseModel):
    model_config = ConfigDict(from_attributes=True, frozen=True)


class Profile(_View):
    load_kw: Series
    price_per_kwh: Series
    payment: float


class GridFiguresView(_View):
    min_voltage_pu: Series
    max_voltage_pu: Series
    max_loading_percent: Series
    losses_kw: Series
    child_min_voltage_pu: dict[str, Converged] = {}
    child_max_voltage_pu: dict[str, Converged] = {}
    branch_max_loading_percent: dict[str, Converged] = {}


class GridView(GridFiguresView):
    kept: bool
    uncoordinated: GridFiguresView | None = None


class NodeView(Profile):
    role: str
    parent: str | None = None
    homes: int = 0
    import_limit_kw: Series | None = None
    export_limit_kw: Series | None = None
    overload_kwh: float = 0.0
    unmet_kwh: float = 0.0
    congestion_rent: float = 0.0
    grid: GridView | None = None
    bill: float | None = None
    uncoordinated_bill: float | None = None


class Totals(Profile):
    generation_cost: float
    peak_kw: float
    peak_to_average: float | None = None
    tariff_cost: float | None = None


class PlanView(Totals):
    status: str
    method: str
    rounds: int
    seconds: float
    objective: float
    lower_bound: float | None = None
    relative_gap: float | None = None
    currency: str
    step_minutes: int = Field(gt=0, le=1440)
    times: list[AwareDatetime] = Field(min_length=1)
    sources_kw: dict[str, Series] = {}
    uncoordinated: Totals
    history: list[Round] = []
    nodes: dict[str, NodeView]
    warnings: list[str] = []

    @model_validator(mode="after")
    def _one_value_per_slot(self) -> Self:
        holders = vars(self), vars(self.uncoordinated), self.sources_kw
        grids = [node.grid for node in self.nodes.values() if node.grid]
        parts = *self.nodes.values(), *grids, *filter(None, (grid.uncoordinated for grid in grids))
        for holder in (*holders, *map(vars, parts)):
            for key, value in holder.items():
                if isinstance(value, np.ndarray) and len(value) != len(self.times):
                    values, times = plural(len(value), "value"), plural(len(self.times), "time")
                    raise ValueError(f"{key} has {values} for {times}")
        return self

    @property
    def edges(self) -> list[datetime]:
        last = self.times[-1]
        end = last.astimezone(UTC) + timedelta(minutes=self.step_minutes)
        return [*self.times, end.astimezone(last.tzinfo)]

    @property
    def price_unit(self) -> str:
        return f"{self.currency}/kWh"
