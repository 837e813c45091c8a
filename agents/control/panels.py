"""Solar panels under local control."""

from bidtree.agents.devices.controller import Course, Model, Setpoint
from bidtree.agents.devices.pv import Pv


class Panels(Model[Pv]):
    def curtailed_kw(self, kw: float, excess_kw: float) -> float:
        """The setpoint that takes up as much as it can of an excess over the export limit."""
        return min(kw + excess_kw, 0.0) if self.device.curtailable else kw

    def setpoint(
        self, at_s: float, edge_s: float, course: Course | None, room_kw: float
    ) -> Setpoint:
        all_kw = -self.at(self.device.available_kw, at_s)
        follows = course and self.device.curtailable
        return max(course.kw_at(at_s), all_kw) if course and follows else all_kw, edge_s
