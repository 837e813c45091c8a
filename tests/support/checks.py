"""What several kinds of test ask of a result."""

from datetime import timedelta

import numpy as np
import pytest


def check_against(result, optimum):
    assert result.status == "optimal"
    assert result.lower_bound <= optimum + 1e-6
    assert -1e-6 <= result.objective - optimum <= 1e-4 * abs(result.generation_cost)


def check_can_be_followed(checked, result):
    horizon, schedules = checked.horizon, iter(result.schedules)
    for device in (device for node in checked.root.walk() for device in node.devices):
        load_kw = next(schedules).kw
        on = np.flatnonzero(load_kw > 1e-6)
        if hasattr(device, "minutes"):
            whole, part = divmod(device.minutes / horizon.step_minutes, 1)
            run_kw = [device.kw] * int(whole) + [device.kw * part] * (part > 0)
            assert load_kw[on[0] : on[-1] + 1] == pytest.approx(run_kw, abs=1e-9)
            if hasattr(device.earliest, "date"):
                begun = horizon.times[on[0]]
                assert device.earliest <= begun <= device.latest - timedelta(minutes=device.minutes)
        elif getattr(device, "min_kw", 0):
            most_kw = sum((need.most_kw for need in device.needs), np.zeros(horizon.slots))
            assert np.all((load_kw >= -1e-9) & (load_kw <= most_kw + 1e-9))
            assert load_kw.sum() * horizon.step_h == pytest.approx(
                sum(n.energy_kwh for n in device.needs), abs=1e-5
            )
            # Two stays may share a slot, and either may then be the one that charges.
            floors_kw = [np.where(n.most_kw > 0, n.most_kw, np.inf) for n in device.needs]
            least_kw = np.min([np.full(horizon.slots, device.min_kw), *floors_kw], axis=0)
            short = load_kw[on] < least_kw[on] - 1e-6
            assert short.sum() <= len(device.needs)
    assert sum(each.kw for each in result.schedules) == pytest.approx(result.load_kw, abs=1e-9)


def check_alike(linked, packed):
    """Two clearings of one tree prove the same optimum, and account for the same nodes."""
    assert linked.status == packed.status == "optimal"
    highest_bound = max(linked.lower_bound, packed.lower_bound)
    assert highest_bound <= min(linked.objective, packed.objective) + 1e-6
    assert packed.nodes.keys() == linked.nodes.keys()
    regrets = sum(node.regret for node in packed.nodes.values() if node.role == "home")
    assert regrets <= packed.objective - packed.lower_bound + 1e-6
