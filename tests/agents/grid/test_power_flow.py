"""Flows against hand calculations, and against pandapower's on networks that it saved."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

from bidtree.agents.grid.network import Attachment, Grid
from bidtree.agents.grid.power_flow import PowerFlow
from bidtree.agents.grid.wiring import Wiring
from bidtree.topology.grids.pandapower_file import read_pandapower
from bidtree.topology.treefile.grids import network_of

from support.network_files import lane, line, write_network
from support.paths import EXAMPLES


def flow_in(path, *connections, **settings):
    grid = Grid(network=network_of(read_pandapower(path))[0], **settings)
    return PowerFlow(grid, [Attachment(*each) for each in connections])


def cable_alone(folder):
    """0.04 ohm, or 0.08 for one phase with its return, from a stiff 400 V."""
    tables = lane(ext_grid={0: {"bus": 10}}, line={4: {"x_ohm_per_km": 0, "x0_ohm_per_km": 0}})
    return write_network(folder, tables | {"trafo": {}})


def test_a_balanced_load_through_a_resistance(tmp_path):
    flow = flow_in(cable_alone(tmp_path), (20,), power_factor=1)
    # 0.99 pu leaves 4 V across 0.04 ohm: 100 A times root 3 over 3, and 396 V times 100 A.
    flows = flow.solve(np.array([[39.6], [-40.4], [0]]))
    assert (flow.voltage_names, flow.current_names) == (["bus 20"], ["line 4 (near)"])
    assert flows.voltage_pu[:, 0] == pytest.approx([0.99, 1.01, 1])
    assert flows.current_pu[:, 0] == pytest.approx([0.57735, -0.57735, 0], abs=1e-5)
    assert flows.losses_kw == pytest.approx([0.4, 0.4, 0], abs=1e-6)


def test_a_single_phase_load_meets_the_neutral_too_and_raises_the_other_phases(tmp_path):
    flow = flow_in(cable_alone(tmp_path), (20, "b"), (20, "abc"), power_factor=1)
    flows = flow.solve(np.array([[6.6, 0]]))
    assert flow.voltage_names == ["bus 20, phase b", "bus 20, phase a", "bus 20, phase c"]
    assert flow.voltages_of_child == [[0], [1, 0, 2]]
    assert flows.voltage_pu[0] == pytest.approx([0.99, 1.00251, 1.00251], abs=1e-5)
    assert abs(flows.current_pu[0]) == pytest.approx([0, 0.28868, 0], abs=1e-5)


def test_a_case_without_a_solution_leaves_the_others_as_they_are(tmp_path):
    flow = flow_in(write_network(tmp_path), (30, "a"))
    load_kw = np.tile([[5.0], [5000], [np.nan], [-5]], (4000, 1))  # more than one batch
    flows, alone = flow.solve(load_kw), flow.solve(load_kw[[0, 3]])
    assert flows.converged.tolist() == [True, False, False, True] * 4000
    assert np.isnan(flows.voltage_pu[~flows.converged]).all()
    assert flows.current_pu[[-4, -1]] == pytest.approx(alone.current_pu)


def test_of_lines_in_series_the_weakest_is_watched_in_its_own_direction(tmp_path):
    tables = lane(line={7: {"from_bus": 30, "to_bus": 20, "max_i_ka": 0.05}})
    flow = flow_in(write_network(tmp_path, tables), (30,))
    assert flow.current_names[0] == "line 7 (far)"
    assert "line 4 (near)" not in flow.current_names
    assert flow.solve(np.array([[10.0]])).current_pu[0, 0].real < 0


def test_distance_is_the_shortest_closed_way_from_the_transformer(tmp_path):
    def distance_km(closed):
        switch = {0: {"bus": 30, "et": "l", "element": 9, "closed": closed}}
        path = write_network(tmp_path, lane(line={9: line(10, 30, length_km=0.15)}, switch=switch))
        return Wiring(network_of(read_pandapower(path))[0]).distance_km[30]

    assert (distance_km(closed=True), distance_km(closed=False)) == (0.15, 0.2)


def test_a_home_imports_no_power_flow_library_and_a_feeder_no_pandapower():
    code = """if True:
        import sys, bidtree, bidtree.agents.home, bidtree.topology.deployment.bundle_file
        libraries = {"power_grid_model", "pandapower", "pandas"}
        print(*libraries & set(sys.modules), end="|")
        bidtree.load(sys.argv[1])
        print(*libraries & set(sys.modules))
    """
    command = [sys.executable, "-c", code, EXAMPLES / "grid/street.yaml"]
    assert subprocess.check_output(command, text=True) == "|power_grid_model\n"


@pytest.fixture
def pp():
    with warnings.catch_warnings(action="ignore"):
        yield pytest.importorskip("pandapower")


def tangle(pp, **trafo):
    """Three voltage levels and a ring, with every kind of switch."""
    net = pp.create_empty_network(add_stdtypes=False)
    levels_kv = {3: 110, 8: 20, 9: 20} | dict.fromkeys(range(50, 130, 10), 0.4)
    pp.create_buses(net, len(levels_kv), list(levels_kv.values()), index=list(levels_kv))
    pp.create_ext_grid(net, 3, 1.02, s_sc_max_mva=5000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    core = {"mag0_percent": 100, "mag0_rx": 0.2, "si0_hv_partial": 0.9, "vk0_percent": 5}
    core |= {"vkr0_percent": 0.8, "vector_group": "Dyn", "shift_degree": 150}
    pp.create_transformer_from_parameters(net, 3, 8, 25, 110, 20, 0.3, 12, 14, 0.07, **core)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -1, "tap_step_percent": 2.5}
    own = core | tap | {"tap_changer_type": "Ratio", "parallel": 2, "df": 0.9} | trafo
    for index in (5, 6):
        ratings = 0.1, 20, 0.41, 1.2, 4, 0.3, 0.35
        pp.create_transformer_from_parameters(net, 9, 50, *ratings, index=index, **own)
    pp.create_switch(net, 50, 6, "t", closed=False)

    def cable(first, second, length_km=0.15, **cells):
        zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150}
        return pp.create_line_from_parameters(
            net, first, second, length_km, 0.3, 0.08, 260, 0.2, **zero | cells
        )

    cable(8, 9, 6, g_us_per_km=2)
    cable(50, 60, parallel=2, df=0.8, index=40)
    for ends in ((70, 80), (80, 90), (90, 50), (100, 110), (110, 120)):
        cable(*ends)
    cable(50, 110, in_service=False)
    pp.create_switch(net, 110, cable(60, 110), "l", closed=False)
    pp.create_switch(net, 60, 70, "b")
    pp.create_switch(net, 50, 80, "b", closed=False)
    pp.create_switch(net, 90, 100, "b")
    return net


def assert_agrees(pp, net, folder, loads_kw):
    pp.to_json(net, folder / "net.json")
    flow = flow_in(folder / "net.json", *loads_kw, power_factor=0.8)
    flows = flow.solve(np.array([list(loads_kw.values())], float))
    net.load["in_service"] = net.asymmetric_load["in_service"] = False
    for (bus, phases), kw in loads_kw.items():
        mw = kw / 1e3 / len(phases)
        powers = {f"p_{p}_mw": mw for p in phases} | {f"q_{p}_mvar": 0.75 * mw for p in phases}
        pp.create_asymmetric_load(net, bus, **powers)
    (pp.runpp if flow.is_symmetric else pp.runpp_3ph)(net, numba=False)
    # The two differ a little in the source's negative sequence and in a transformer's zero one.
    suffix, within_pu, within_percent = (
        ("", 1e-5, 0.05) if flow.is_symmetric else ("_3ph", 1e-3, 0.5)
    )

    for (bus, phases), columns in zip(loads_kw, flow.voltages_of_child, strict=True):
        keys = ["vm_pu"] if flow.is_symmetric else [f"vm_{phase}_pu" for phase in phases]
        expected = net[f"res_bus{suffix}"].loc[bus, keys].tolist()
        assert flows.voltage_pu[0, columns] == pytest.approx(expected, abs=within_pu)
    for label in set(flow.branch_of_current):
        kind, index = label.replace("transformer", "trafo").split()[:2]
        own = abs(flows.current_pu[0, np.array(flow.branch_of_current) == label]).max()
        expected = net[f"res_{kind}{suffix}"].loading_percent[int(index)]
        assert 100 * own == pytest.approx(expected, abs=within_percent), label
    if flow.is_symmetric:
        losses_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
        losses_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
        assert flows.losses_kw[0] == pytest.approx(1e3 * losses_mw, rel=1e-3)


def test_balanced_flows_are_pandapowers(pp, tmp_path):
    loads_kw = {(70, "abc"): 60, (80, "abc"): -15, (110, "abc"): 45, (9, "abc"): 900}
    net = tangle(pp)
    net.bus.loc[120, "in_service"] = False
    net.switch.loc[net.switch.element == 100, "z_ohm"] = 0.01
    pp.create_shunt(net, 80, q_mvar=-0.005, p_mw=0.0002, step=2, max_step=2, vn_kv=0.42)
    assert_agrees(pp, net, tmp_path, loads_kw)


@pytest.mark.parametrize(
    "trafo",
    [
        {"vector_group": "Dyn", "tap_side": "lv"},
        {"vector_group": "Dyn", "shift_degree": 0, "tap_changer_type": None},
        {"vector_group": "YNyn", "shift_degree": 0, "mag0_percent": 10_000},
        {"vector_group": "Yzn", "shift_degree": 330},
    ],
    ids=str,
)
def test_unbalanced_flows_are_pandapowers(pp, tmp_path, trafo):
    loads_kw = {(70, "a"): 20, (80, "b"): -8, (110, "a"): 7, (110, "c"): 3, (90, "abc"): 12}
    assert_agrees(pp, tangle(pp, **trafo), tmp_path, loads_kw)


def test_pandapower_opens_the_example_and_agrees(pp, tmp_path):
    net = pp.from_json(EXAMPLES / "grid/network.json")
    assert_agrees(pp, net, tmp_path, {(12, "a"): 7.4, (8, "a"): 7.4, (11, "c"): -3})
