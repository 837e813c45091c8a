"""Plans on pandapower's networks, confirmed by pandapower's own power flow."""

import json
import re
import warnings
from math import acos, tan

import numpy as np
import pytest

import bidtree

from support import commands
from support.grid_streets import car, children_kw, grid_street, grid_tree, street_grid
from support.paths import public_data
from support.simulation import clear
from support.trees import feeder, home


@pytest.fixture
def pp():
    with warnings.catch_warnings(action="ignore"):
        yield pytest.importorskip("pandapower")


def confirm(pp, net, node, result):
    """In the slots in which the product's own flow finds each limit nearest."""
    grid, own, flows = node.grid, result.nodes[node.name].grid, {}
    single_phase = any(child.phase not in (None, "abc") for child in node.children)
    suffix, mvar_per_mw = "_3ph" * single_phase, tan(acos(grid.power_factor))
    for table in ("load", "sgen", "asymmetric_load"):
        net[table] = net[table].iloc[:0]
    loads = [pp.create_asymmetric_load(net, child.bus) for child in node.children]
    tightest = [*np.argsort(own.min_voltage_pu)[:3], *np.argsort(-own.max_loading_percent)[:3]]
    for slot in {*tightest, own.max_voltage_pu.argmax()}:
        voltages = []
        for load, child, kw in zip(
            loads, node.children, children_kw(node, result)[slot], strict=True
        ):
            phases = child.phase or "abc"
            for phase in phases:
                mw = kw / 1e3 / len(phases)
                net.asymmetric_load.loc[load, [f"p_{phase}_mw", f"q_{phase}_mvar"]] = (
                    mw,
                    mw * mvar_per_mw,
                )
                voltages.append((child.bus, f"vm_{phase}_pu" if single_phase else "vm_pu"))
        (pp.runpp_3ph if single_phase else pp.runpp)(net, numba=False)
        voltages_pu = [net[f"res_bus{suffix}"].at[place] for place in voltages]
        percent = max(
            net[f"res_{kind}{suffix}"].loading_percent.max() for kind in ("line", "trafo")
        )
        flows[slot] = min(voltages_pu), max(voltages_pu), percent
        assert flows[slot][0] == pytest.approx(own.min_voltage_pu[slot], abs=0.0015)
        assert percent == pytest.approx(own.max_loading_percent[slot], abs=0.7)
    lowest_pu, highest_pu, percents = np.transpose(list(flows.values()))
    assert lowest_pu.min() >= grid.min_voltage_pu - 0.002
    assert highest_pu.max() <= grid.max_voltage_pu + 0.002
    assert percents.max() <= 1.01 * grid.max_loading_percent
    return lowest_pu.min(), percents.max()


@pytest.mark.parametrize("case", ["grid-rural-cable", "grid-ieee-european"])
def test_the_public_cases_end_optimal_and_keep_their_limits(pp, case):
    path = public_data(f"cases/{case}.yaml")
    known_cost = float(re.search(r"costs (\d+\.\d+)", path.read_text())[1])
    result = clear(tree := bidtree.load(path))
    assert result.status == "optimal"
    assert result.rounds <= 30
    assert result.objective == pytest.approx(known_cost, rel=2e-3)
    confirm(pp, pp.from_json(path.with_suffix(".json")), tree.root.children[0], result)


def meshed(pp, networks):
    net = networks.create_kerber_landnetz_kabel_1()
    pp.create_line(net, net.load.bus.iloc[5], net.load.bus.iloc[-1], 0.1, "NAYY 4x50 SE")
    return net


def earthed(pp, networks):
    net = networks.create_kerber_landnetz_freileitung_2()
    zero_sequence = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 0.0}
    net.line = net.line.assign(**zero_sequence)
    core = {"mag0_percent": 100.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9, "vector_group": "Dyn"}
    net.trafo = net.trafo.assign(vk0_percent=4.0, vkr0_percent=1.2, **core)
    source = {"s_sc_max_mva": 1000.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
    net.ext_grid = net.ext_grid.assign(**source)
    return net


@pytest.mark.parametrize(
    ("network", "phases", "limits"),
    [
        (lambda _, networks: networks.create_cigre_network_lv(), ["abc"], {"min_voltage_pu": 0.98}),
        (meshed, ["abc"], {"max_loading_percent": 35}),
        (earthed, "aabc", {"min_voltage_pu": 0.98}),
    ],
    ids=["CIGRE", "a mesh and its transformer", "Kerber on single phases"],
)
def test_pandapower_finds_a_limit_just_reached(pp, tmp_path, network, phases, limits):
    net = network(pp, pytest.importorskip("pandapower.networks"))
    pp.to_json(net, tmp_path / "net.json")
    homes = [
        home(f"h{n}", car(n), bus=int(bus), phase=phases[n % len(phases)])
        for n, bus in enumerate(net.load.bus)
    ]
    grid = {"file": str(tmp_path / "net.json"), **limits}
    tree = bidtree.from_dict(grid_tree(feeder("street", *homes, grid=grid, pack=True)))
    result, (node,) = clear(tree), tree.root.children
    assert result.status == "optimal"
    lowest_pu, percent = confirm(pp, net, node, result)
    assert (
        lowest_pu < node.grid.min_voltage_pu + 0.002
        or percent > 0.99 * node.grid.max_loading_percent
    )


def test_real_processes_keep_a_grid_whose_feeder_dies_before_the_award(tmp_path):
    grid = street_grid(tmp_path, 3, length_km=0.15, min_voltage_pu=0.98)
    content = grid_tree(grid_street(grid, 3))
    whole = clear(content)
    content["tree"]["children"][0] |= {"pack": True, "faults": [{"action": "kill"}]}
    done = commands.bidtree(
        "run", commands.write_tree(tmp_path, content), "--out", tmp_path / "out"
    )
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert "lowest voltage (pu)" in done.stdout
    assert result["objective"] == pytest.approx(whole.objective, rel=1e-3)
    assert min(result["nodes"]["street"]["grid"]["min_voltage_pu"]) == pytest.approx(
        0.98, abs=0.002
    )
    assert not any("other bids" in warning for warning in result["warnings"])


def test_the_benchmark_times_both_networks(pp, tmp_path):
    out = tmp_path / "bench.json"
    done = commands.invoke("bench", "grid", "--share", 0.01, "--repeats", 1, "--out", out)
    assert done.exit_code == 0, done.output
    timings = json.loads(out.read_text())["suites"]["grid"]
    assert [(each["instance"], each["contender"]) for each in timings] == [
        (f"{network}, 2 homes", command)
        for network in ("rural cable", "IEEE European")
        for command in ("run", "solve")
    ]
