"""Which column holds a field's values, and in which unit."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bidtree.agents.settings.units import Unit, parse_unit, unit_in
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.numbers import unit_after
from bidtree.topology.datafiles.options import Measurements
from bidtree.topology.datafiles.table import Table, some
from bidtree.topology.datafiles.time_columns import words

_BOOKKEEPING = re.compile(
    r"(.* )?(id|ptid|index|no|nr|number|ean|mpan|nmi|flag|quality|status|year|month|hour|version)"
    r"|unnamed 0|row|day|minute"
)
_MONEY = re.compile(r".*\b(costs?|charge|kosten)\b.*")
_UNIT_COLUMN = re.compile(r"units?( of measure(ment)?)?|uom|einheit|enhet|unité|eenheid")


def value_column(
    table: Table, name: str | None, option: str, field_unit: str, taken: Collection[int]
) -> int:
    """The column that `name` names, or else the only one that could be meant."""
    if name:
        return table.find(name, option)
    field = parse_unit(field_unit)
    candidates = [column for column in table.numeric if column not in taken]

    def could_be(column: int) -> bool:
        header = table.header[column]
        if unit := unit_in(header, field):
            return unit.fits(field) or not field
        is_row_number = column == 0 and table.cells(0)[:2] in (["0", "1"], ["1", "2"])
        is_cost = field and field.measures != "price" and _MONEY.fullmatch(words(header))
        return not (
            _BOOKKEEPING.fullmatch(words(header)) or is_cost or (is_row_number and not header)
        )

    candidates = [column for column in candidates if could_be(column)] or candidates
    if not candidates:
        known = table.names(range(table.width))
        raise table.error(f"no column has numbers; set {option} to one of {known}")
    if len(candidates) > 1:
        known = table.names(candidates)
        raise table.error(f"several columns have numbers; set {option} to one of {known}")
    return candidates[0]


@dataclass(frozen=True)
class Conversion:
    """From a column's numbers to a field's."""

    unit: Unit | None
    field: Unit | None
    scale: float
    description: str

    @property
    def accumulates(self) -> bool:
        return bool(self.unit and self.field and self.unit.measures != self.field.measures)

    def __call__(self, values: Vector) -> Vector:
        if self.unit and self.field:
            values = self.unit.converted(values, self.field)
        return values * self.scale


def conversion(
    table: Table, column: int, rows: Sequence[int], field_unit: str, options: Measurements
) -> Conversion:
    field = parse_unit(field_unit)
    unit, source = (
        (parse_unit(options.unit), "set by unit")
        if options.unit
        else _stated_unit(table, column, rows, field)
    )
    if unit and not unit.fits(field):
        if options.unit or (field and options.scale == 1):
            raise table.error(
                f"column {table.name(column)} is in {unit.name} ({source}), which does not convert "
                f"to {field_unit or 'a plain number'}; set another column, or unit, or scale"
            )
        unit = None
    description = f"{unit.name} ({source})" if unit else f"{field_unit or 'no unit'} (assumed)"
    if options.scale != 1:
        description += f" times {options.scale:g}"
    return Conversion(unit, field, options.scale, description)


def _stated_unit(
    table: Table, column: int, rows: Sequence[int], field: Unit | None
) -> tuple[Unit | None, str]:
    if unit := unit_in(table.header[column], field):
        return unit, "from the header"
    own = f"{words(table.header[column])} "
    beside = [
        other
        for other, header in enumerate(table.header)
        if _UNIT_COLUMN.fullmatch(words(header).removeprefix(own))
    ]
    names = [unit_after(cell) for cell in table.sample(column)]
    if beside:
        cells = table.cells(min(beside, key=lambda other: abs(other - column - 0.5)))
        names = [cells[row] for row in rows]
    units = [unit for name in dict.fromkeys(names) if (unit := parse_unit(name))]
    units = [unit for unit in units if unit.name not in ("€", "$", "£")]
    if len({(unit.measures, unit.factor) for unit in units}) > 1:
        found = some(unit.name for unit in units)
        raise table.error(f"the rows have several units ({found}); choose some with where")
    if units:
        return units[0], "from the rows"
    # The unit of a figure, as in `5 kW system`, is not that of the rows.
    titles = [re.sub(r"\d \w+", "", " ".join(title)).strip() for title in table.titles]
    units = [unit for title in titles if (unit := unit_in(title, field)) and unit.fits(field)]
    if len({(unit.measures, unit.factor) for unit in units}) == 1:
        return units[0], "from the title"
    return None, ""
