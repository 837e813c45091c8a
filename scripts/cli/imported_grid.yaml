# Written by `bidtree import-grid`, with a home at each load of the network.
# The prices and the templates are made up: replace them with your own.
version: 1
currency: EUR

horizon: {start: 2026-01-15T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 60}

supply:
  sources:
    - name: grid
      price_per_kwh: {"00:00": 0.08, "06:00": 0.16, "10:00": 0.12, "17:00": 0.22, "21:00": 0.13}
    - {name: export, price_per_kwh: 0.05, min_kw: -.inf, max_kw: 0}

templates:
  house:
    devices:
      - {type: load, kw: {"06:00": 0.5, "17:00": 1.2, "23:00": 0.3}}
      - {type: ev, max_kw: 11, energy_kwh: 12, arrive: "18:00", depart: "07:00"}
      # - {type: pv, available_kw: {"09:00": 2, "11:00": 6, "14:00": 2, "16:00": 0}}
  single-phase-house:
    template: house
    devices:
      - {type: ev, max_kw: 7.4}

tree:
  name: central
  children:
    - name: street
      pack: true # all its homes in one process
      grid:
        file: $file # may also be relative to this file
        min_voltage_pu: 0.9
        max_voltage_pu: 1.1
        max_loading_percent: 100
        power_factor: 0.97
      children:
$children
