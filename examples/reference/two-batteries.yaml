# Two homes whose batteries must shape 96 slots, because their only source ramps slowly.
version: 1
horizon: {start: 2026-05-10T00:00, timezone: Europe/Berlin, hours: 24, step_minutes: 15}
supply:
  sources:
    - name: engine
      price_per_kwh: {"00:00": 0.12, "06:00": 0.27, "10:00": 0.08, "16:00": 0.3, "21:00": 0.18}
      ramp_kw_per_hour: 0.5
tree:
  name: central
  children:
    - name: farm
      devices:
        - {type: load, kw: {file: spring.csv, column: household, scale: 2.5}}
        - {type: battery, capacity_kwh: 12, max_kw: 4}
    - name: cottage
      devices:
        - {type: load, kw: {"00:00": 0.3, "06:45": 2.1, "08:15": 0.5, "17:30": 2.6, "19:45": 0.9}}
        - {type: battery, capacity_kwh: 7, max_kw: 3, wear_cost_per_kwh: 0.01}
