"""`grids.json`: each grid's limits and where its children are, which `result.json` leaves out."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from bidtree.agents.grid.wiring import Wiring
from bidtree.agents.node import Node
from bidtree.topology.errors import mistake

LAYOUT_FORMAT = 1


class Site(BaseModel):
    bus: int
    phase: str
    distance_m: float
    """Along the lines, from the transformer that feeds it."""


class Layout(BaseModel):
    min_voltage_pu: float
    max_voltage_pu: float
    max_loading_percent: float
    children: dict[str, Site]


class Layouts(BaseModel):
    format: int = LAYOUT_FORMAT
    nodes: dict[str, Layout] = {}


def layouts_of(root: Node) -> Layouts:
    nodes = {}
    for node in root.walk():
        if (grid := node.grid) and grid.network:
            distance_km = Wiring(grid.network).distance_km
            nodes[node.name] = Layout(
                min_voltage_pu=grid.min_voltage_pu,
                max_voltage_pu=grid.max_voltage_pu,
                max_loading_percent=grid.max_loading_percent,
                children={
                    child.name: Site(
                        bus=bus, phase=phases, distance_m=round(1e3 * distance_km[bus], 1)
                    )
                    for child, (bus, phases) in zip(node.children, node.attachments, strict=True)
                },
            )
    return Layouts(nodes=nodes)


def read_layouts(path: Path) -> Layouts:
    """A report can do without the file, but not with a damaged one."""
    try:
        layouts = Layouts.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return Layouts()
    except OSError as error:
        raise mistake(f"cannot be read: {error.strerror}", path) from None
    except ValidationError as error:
        raise mistake(f"not as bidtree wrote it: {error.errors()[0]['msg']}", path) from None
    if layouts.format > LAYOUT_FORMAT:
        raise mistake(f"has format {layouts.format}, which needs a newer bidtree", path)
    return layouts
