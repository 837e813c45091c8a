version: 1
currency: EUR
horizon:
  start: "2025-10-26T00:00:00+02:00"
  timezone: Europe/Berlin
  days: 1
  step_minutes: 60
market:
  method: nested
  gap: 0.0001
  max_rounds: 300
  penalty_per_kwh: 10.0
  round_timeout_s: 10.0
  seed: 0
supply:
  sources:
  - price_per_kwh: [0.12, 0.12, 0.12, 0.12, 0.12, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, -0.02, -0.02,
      0.2, 0.2, 0.2, 0.2, 0.9, 0.9, 0.9, 0.9, 0.9, 0.9, 0.9]
    quadratic_cost: 0.0
    min_kw: [-1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0,
      -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0]
tree:
  name: central
  pack: false
  children:
  - name: home
    pack: false
    devices:
    - type: ev
      name: ev
      max_kw: [3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7,
        3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7]
      energy_kwh: 12.0
      min_kw: 0.0
    - type: water_heater
      name: water_heater
      volume_l: 80.0
      max_kw: 1.0
      draw_l_per_h: [2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0,
        2.0, 2.0, 2.0, 70.0, 70.0, 2.0, 2.0, 2.0, 2.0]
      min_c: 45.0
      max_c: 70.0
      initial_c: 55.0
      inlet_c: 12.0
      ambient_c: 20.0
      loss_per_hour: 0.006
      shortfall_cost_per_kwh: 1.0
      end_cost_per_kwh: 0.5
    - type: load
      name: load
      kw: [0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4,
        0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4]
    - type: pv
      name: pv
      available_kw: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0,
        0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
      curtailable: true
    - type: battery
      name: battery
      capacity_kwh: 6.0
      max_kw: 2.0
      min_kwh: 0.0
      efficiency: 0.95
      wear_cost_per_kwh: 0.0
      end_cost_per_kwh: 0.5
    - type: heat_pump
      name: heat_pump
      max_kw: 1.2
      outdoor_c: [4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0,
        4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0, 4.0]
      loss_kw_per_c: 0.2
      capacity_kwh_per_c: 3.0
      initial_c: 21.0
      discomfort_cost_per_c_hour: 1.0
      end_cost_per_kwh: 0.5
      mode: heat
    - type: appliance
      name: appliance
      kw: 2.0
      minutes: 90.0
