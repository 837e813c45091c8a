# The three congested feeders of congested-hourly.yaml, in slots of 15 minutes.
horizon: {start: 2026-01-14T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 15}
supply:
  sources:
    - {name: grid, price_per_kwh: {file: winter.csv, column: price}, quadratic_cost: 0.0001}
tree:
  name: central
  children:
    - {name: north, fleet: {homes: 20, seed: 1}, import_limit_kw: 36}
    - {name: east, fleet: {homes: 20, seed: 2}, import_limit_kw: 42}
    - {name: south, fleet: {homes: 20, seed: 3}, import_limit_kw: 48}
