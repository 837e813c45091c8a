"""pandapower's elements as power-grid-model's components, in volts, ohms and watts.

Where the two model an element differently, the attributes are chosen to give pandapower's result.
"""

from math import hypot, pi, radians, sqrt

from bidtree.agents.grid.network import ExternalGrid, Line, Shunt, Switch, Transformer

Attributes = dict[str, float]

EARTHED_WINDINGS = ("dyn", "ynyn", "yzn")
"""The vector groups that can feed single-phase loads, as in pandapower's `runpp_3ph`."""
UNEARTHED_WINDINGS = ("dd", "dy", "yd", "yy")

# power-grid-model's `WindingType`.
_WYE, _WYE_N, _DELTA, _ZIGZAG_N = 0, 1, 2, 4
# Its earthed zigzag has this share of the short-circuit impedance in the zero sequence.
_ZIGZAG_SHARE = 0.1
_STIFF_VA = 1e14
# pandapower's defaults: IEC 60909's factor on a source's impedance, and a switch's R/X.
_VOLTAGE_FACTOR, _SWITCH_RX = 1.1, 2.0


def source(grid: ExternalGrid) -> Attributes:
    """pandapower holds the bus itself at `vm_pu`, so only the zero sequence has an impedance."""
    z01_ratio = 1.0
    if grid.s_sc_max_mva:
        x_per_z = 1 / hypot(1, grid.rx_max)
        z0_per_z = x_per_z * grid.x0x_max * hypot(1, grid.r0x0_max)
        z01_ratio = z0_per_z * _VOLTAGE_FACTOR * _STIFF_VA / (1e6 * grid.s_sc_max_mva)
    return {
        "u_ref": grid.vm_pu,
        "u_ref_angle": radians(grid.va_degree),
        "sk": _STIFF_VA,
        "rx_ratio": grid.r0x0_max,
        "z01_ratio": z01_ratio,
    }


def line(line: Line, f_hz: float) -> Attributes:
    series_km, shunt_km = line.length_km / line.parallel, line.length_km * line.parallel
    # A conductance is given as the capacitance's loss angle, so it needs some capacitance.
    c_nf_per_km = line.c_nf_per_km or (1e-6 if line.g_us_per_km else 0.0)
    b_us_per_km = 2e-3 * pi * f_hz * c_nf_per_km
    return {
        "r1": line.r_ohm_per_km * series_km,
        "x1": line.x_ohm_per_km * series_km,
        "c1": 1e-9 * c_nf_per_km * shunt_km,
        "tan1": line.g_us_per_km / b_us_per_km if b_us_per_km else 0.0,
        "r0": (line.r0_ohm_per_km or 0.0) * series_km,
        "x0": (line.x0_ohm_per_km or 0.0) * series_km,
        "c0": 1e-9 * line.c0_nf_per_km * shunt_km,
        "tan0": 0.0,
    }


def switch(switch: Switch) -> Attributes:
    """One that has an impedance, as a line."""
    x_ohm = switch.z_ohm / hypot(1, _SWITCH_RX)
    series = {"r1": _SWITCH_RX * x_ohm, "x1": x_ohm, "r0": _SWITCH_RX * x_ohm, "x0": x_ohm}
    return series | dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0.0)


def shunt(shunt: Shunt, bus_kv: float) -> Attributes:
    siemens_per_mva = shunt.step / (shunt.vn_kv or bus_kv) ** 2
    g, b = shunt.p_mw * siemens_per_mva, -shunt.q_mvar * siemens_per_mva
    return {"g1": g, "b1": b, "g0": 0.0, "b0": 0.0}


def transformer(trafo: Transformer) -> Attributes:
    hv_kv, lv_kv = trafo.tapped_kv
    rated_va, iron_w = 1e6 * trafo.sn_mva * trafo.parallel, 1e3 * trafo.pfe_kw * trafo.parallel
    return {
        "u1": 1e3 * hv_kv,
        "u2": 1e3 * lv_kv,
        "sn": rated_va,
        "uk": trafo.vk_percent / 100,
        "pk": trafo.vkr_percent / 100 * rated_va,
        "i0": max(trafo.i0_percent / 100, iron_w / rated_va),
        "p0": iron_w,
        "clock": trafo.clock,
        # The tap is already in the voltages.
        **dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0),
        **_windings(trafo),
    }


def _windings(trafo: Transformer) -> Attributes:
    """power-grid-model has no zero-sequence impedance to set, so the earthing makes it up.

    It also wants windings that fit the clock number, which pandapower does not ask of a file.
    """
    is_odd = trafo.clock % 2 == 1
    if trafo.windings not in EARTHED_WINDINGS:
        return {"winding_from": _DELTA, "winding_to": _WYE if is_odd else _DELTA}
    if is_odd:
        high, low, share = _DELTA, _WYE_N, 1.0
    elif trafo.windings == "ynyn":
        high, low, share = _WYE_N, _WYE_N, 1.0
    else:
        high, low, share = _DELTA, _ZIGZAG_N, _ZIGZAG_SHARE
    own_ohm = share * _short_circuit_ohm(trafo, trafo.vk_percent, trafo.vkr_percent)
    earthing_ohm = (_zero_sequence_ohm(trafo) - own_ohm) / 3
    return {
        "winding_from": high,
        "winding_to": low,
        "r_grounding_to": earthing_ohm.real,
        "x_grounding_to": earthing_ohm.imag,
    }


def _short_circuit_ohm(trafo: Transformer, vk_percent: float, vkr_percent: float) -> complex:
    base_ohm = trafo.tapped_kv[1] ** 2 / (trafo.sn_mva * trafo.parallel)
    return complex(vkr_percent, sqrt(max(vk_percent**2 - vkr_percent**2, 0))) / 100 * base_ohm


def _zero_sequence_ohm(trafo: Transformer) -> complex:
    """Seen from the low-voltage side of pandapower's T: two leakages, and the core between."""
    leakage = _short_circuit_ohm(
        trafo, trafo.vk0_percent or trafo.vk_percent, trafo.vkr0_percent or trafo.vkr_percent
    )
    earthing = 3 * complex(trafo.rn_ohm, trafo.xn_ohm)
    # In a zigzag the zero-sequence fluxes cancel on each limb, so the core plays no part.
    if trafo.mag0_percent is None or trafo.windings == "yzn":
        return leakage + earthing
    core = abs(leakage) * trafo.mag0_percent / 100 * complex(trafo.mag0_rx, 1)
    core /= hypot(1, trafo.mag0_rx)
    high = trafo.si0_hv_partial * leakage
    return leakage - high + high * core / (high + core) + earthing
