"""Writes network.json: a made-up village lane on one long cable. It needs pandapower."""

from pathlib import Path

import pandapower as pp

JOINTS, SPAN_KM = 12, 0.04
# The cable is thinner in the far half of the lane.
THICK = {"r_ohm_per_km": 0.21, "r0_ohm_per_km": 0.84, "max_i_ka": 0.27}
THIN = {"r_ohm_per_km": 0.44, "r0_ohm_per_km": 1.76, "max_i_ka": 0.18}
BOTH = {"x_ohm_per_km": 0.08, "x0_ohm_per_km": 0.32, "c_nf_per_km": 0, "c0_nf_per_km": 0}

net = pp.create_empty_network("Mill Lane", add_stdtypes=False)
busbar = pp.create_bus(net, 0.4, "busbar", index=0)
for joint in range(1, JOINTS + 1):
    pp.create_bus(net, 0.4, f"joint {joint}", index=joint)
    cable = BOTH | (THICK if joint <= JOINTS / 2 else THIN)
    name = f"to joint {joint}"
    pp.create_line_from_parameters(net, joint - 1, joint, SPAN_KM, name=name, index=joint, **cable)

medium = pp.create_bus(net, 20, "20 kV", index=100)
pp.create_ext_grid(net, medium, 1.0, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
pp.create_transformer_from_parameters(
    net,
    medium,
    busbar,
    name="substation",
    sn_mva=0.16,
    vn_hv_kv=20,
    vn_lv_kv=0.4,
    vk_percent=4,
    vkr_percent=1.4,
    pfe_kw=0.3,
    i0_percent=0.25,
    shift_degree=150,
    vector_group="Dyn",
    vk0_percent=4,
    vkr0_percent=1.4,
    mag0_percent=10_000,
    mag0_rx=0,
    si0_hv_partial=0.9,
)

# Two houses at each joint, on the phases in turn. Only `import-grid` reads these.
for house in range(2 * JOINTS):
    power = {f"p_{'abc'[house % 3]}_mw": 0.001}
    pp.create_asymmetric_load(net, 1 + house // 2, name=f"mill-{house + 1}", **power)

# pandapower adds the empty tables again as it reads the file.
for table in [name for name, content in net.items() if getattr(content, "empty", False)]:
    del net[table]
pp.to_json(net, Path(__file__).with_suffix(".json"))
