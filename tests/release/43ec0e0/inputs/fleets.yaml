# Generated homes with all six types of device.
horizon: {start: 2025-03-10T00:00, timezone: Europe/Oslo, hours: 24, step_minutes: 120}
supply:
  sources: [{price_per_kwh: 0.1, quadratic_cost: 0.002, min_kw: -100}]
tree:
  name: central
  children:
    - {name: usual, fleet: 2}
    - name: mixed
      import_limit_kw: 14
      fleet:
        homes: 6
        seed: 7
        ev_share: 0.6
        water_heater_share: 0.5
        load_share: 0.7
        pv_share: 0.5
        battery_share: 0.5
        heat_pump_share: 0.5
    - name: full
      fleet: {homes: 1, seed: 2, pv_share: 1, battery_share: 1, heat_pump_share: 1, outdoor_c: -3, sunshine: {"10:00": 0.5, "14:00": 0}}
