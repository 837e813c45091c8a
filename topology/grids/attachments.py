"""Why a child cannot be where the tree file puts it on its parent's network."""

from collections.abc import Iterator, Sequence

from bidtree.agents.grid.components import EARTHED_WINDINGS, UNEARTHED_WINDINGS
from bidtree.agents.grid.network import PHASES, Attachment, Element, Line, Network, Transformer
from bidtree.agents.grid.wiring import Wiring
from bidtree.topology.grids.conversion import some_of


class AttachmentChecks:
    def __init__(self, network: Network) -> None:
        self._wiring = Wiring(network)
        self._buses = {bus.index: bus for bus in network.bus}

    def problems(self, attachment: Attachment) -> Iterator[tuple[str, str]]:
        """Each key of the child that is wrong, with the cause."""
        bus = self._buses.get(attachment.bus)
        if bus is None:
            known = (
                f"its {len(self._buses)} have indices from {min(self._buses)} to {max(self._buses)}"
            )
            yield "bus", f"the network has no bus {attachment.bus}; {known}"
        elif not bus.in_service:
            yield "bus", f"{bus.label} is out of service"
        elif bus.index not in self._wiring.fed_by:
            cause = "no path of closed switches and elements in service leads to an external grid"
            yield "bus", f"{bus.label} is not supplied: {cause}"
        elif attachment.phases != PHASES:
            trafo = self._wiring.fed_by[bus.index]
            if trafo and (trafo.windings in UNEARTHED_WINDINGS):
                cause = f"{trafo.label} is {trafo.vector_group}"
                yield "phase", f"{bus.label} has no neutral for a single phase, since {cause}"

    def zero_sequence_problems(self) -> Iterator[str]:
        """What the network lacks for an unbalanced power flow."""
        lines = [each for each in self._wiring.branches if isinstance(each, Line)]
        trafos = [each for each in self._wiring.branches if isinstance(each, Transformer)]
        earthed = [each for each in trafos if each.windings not in UNEARTHED_WINDINGS]
        lacking: dict[str, Sequence[Element]] = {
            "r0_ohm_per_km and x0_ohm_per_km": [each for each in lines if _lacks_z0(each)],
            "a vector_group of Dyn, YNyn or Yzn": [
                each for each in earthed if each.windings not in EARTHED_WINDINGS
            ],
            "vk0_percent and vkr0_percent": [
                each for each in earthed if None in (each.vk0_percent, each.vkr0_percent)
            ],
        }
        for what, elements in lacking.items():
            if elements:
                advice = f"give {what} for {some_of([each.label for each in elements])}"
                yield f"single-phase children need zero-sequence data: {advice}"


def _lacks_z0(line: Line) -> bool:
    parts = line.r0_ohm_per_km, line.x0_ohm_per_km
    return None in parts or not any(parts)
