# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: EUR
horizon:
  start: "2025-01-15T18:00:00+01:00"
  timezone: Europe/Oslo
  hours: 4
  step_minutes: 60
market:
  penalty_per_kwh: 10.0
parent:
  name: street
  address: "127.43.2.1:7712"
  public_key: d4370717ddb774095a07c1b50444b30bdf6a120e247007329c0174ced74ca47d
node:
  name: elm-1
  import_limit_kw: [4.0, 4.0, 4.0, 4.0]
  pack: false
  fallback_kw: [1.5, 1.5, 1.5, 1.5]
  public_key: "786ba529047fbef3eedfd5be3205135c7db9a37deb36ad9ad18e6ef80c7a5d65"
  devices:
  - type: ev
    name: ev
    max_kw: [4.0, 4.0, 4.0, 4.0]
    energy_kwh: 6.0
    min_kw: 0.0
  - type: water_heater
    name: water_heater
    volume_l: 100.0
    max_kw: 2.0
    draw_l_per_h: [20.0, 20.0, 20.0, 20.0]
    min_c: 45.0
    max_c: 70.0
    initial_c: 55.0
    inlet_c: 12.0
    ambient_c: 20.0
    loss_per_hour: 0.006
    shortfall_cost_per_kwh: 1.0
    end_cost_per_kwh: 0.5
