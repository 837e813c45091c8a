version: 1
horizon: {start: 2026-07-01T00:00, hours: 24}
schedule: {every_minutes: 360}
supply:
  sources:
    - {name: grid, price_per_kwh: {"02:00": 0.05, "03:00": 0.08, "05:00": 0.2}}
tree:
  name: central
  children:
    - name: farm
      devices:
        - type: well_pump
          max_kw: 2
          litres_per_kwh: 1000
          tank_l: 5000
          initial_l: 4000
          use_l_per_h: {"08:00": 300, "18:00": 0}
