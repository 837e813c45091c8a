# 1,000 generated homes in 40 streets under two substations, with a limit at every level.
version: 1
horizon: {start: 2026-01-15T12:00, timezone: Europe/Berlin}
supply:
  sources:
    - name: grid
      price_per_kwh: {"00:00": 0.07, "05:00": 0.09, "07:00": 0.12, "16:00": 0.15, "20:00": 0.1}
      quadratic_cost: 1e-5
tree:
  name: central
  children:
    - name: north
      import_limit_kw: 900
      fleet: {homes: 500, seed: 1, homes_per_street: 25, street_limit_kw: 50, fuse_kw: 11}
    - name: south
      import_limit_kw: 950
      fleet: {homes: 500, seed: 2, homes_per_street: 25, street_limit_kw: 55, fuse_kw: 11}
