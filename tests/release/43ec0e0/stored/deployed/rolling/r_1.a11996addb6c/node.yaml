# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: NOK
horizon:
  start: "2025-01-15T18:00:00+01:00"
  timezone: Europe/Oslo
  hours: 8
  step_minutes: 60
schedule:
  every_minutes: 60
market:
  penalty_per_kwh: 10.0
parent:
  name: street
  address: "127.43.3.1:7712"
  public_key: "0edb39028415e89caf90ee96b22ad7ef77dc96801c9e8923734886212950e13c"
node:
  name: "\xC6r\xF8 1"
  import_limit_kw: 17.0
  pack: false
  public_key: "204c4cbebc5e0964573ad255e7ed3c35bf55a7be75f828e275d30ebac04d6e5f"
  mqtt:
    host: "127.43.3.1"
    port: 18830
    tls: false
    discovery_prefix: homeassistant
    stale_minutes: 120.0
  devices:
  - type: ev
    name: commuter
    max_kw: 3.0
    energy_kwh: 12.0
    arrive: "18:00"
    depart: "23:00"
    min_kw: 0.0
  - type: ev
    name: guest
    max_kw: 4.0
    sessions: []
    min_kw: 1.5
  - type: ev
    name: van
    max_kw: 4.0
    energy_kwh: 5.0
    arrive: "18:00"
    depart: "00:00"
    min_kw: 0.0
  - type: appliance
    name: dryer
    kw: 2.0
    minutes: 90.0
    earliest: "18:00"
    latest: "22:00"
  - type: water_heater
    name: water_heater
    volume_l: 200.0
    max_kw: 3.0
    draw_l_per_h: 10.0
    min_c: 45.0
    max_c: 70.0
    initial_c: 55.0
    inlet_c: 12.0
    ambient_c: 20.0
    loss_per_hour: 0.006
    shortfall_cost_per_kwh: 1.0
    end_cost_per_kwh: 0.5
  - type: heat_pump
    name: heat_pump
    max_kw: 2.0
    outdoor_c: 2.0
    loss_kw_per_c: 0.15
    capacity_kwh_per_c: 6.0
    initial_c: 21.0
    discomfort_cost_per_c_hour: 1.0
    end_cost_per_kwh: 0.5
    mode: heat
  - type: battery
    name: battery
    capacity_kwh: 8.0
    max_kw: 2.0
    min_kwh: 0.0
    efficiency: 0.95
    wear_cost_per_kwh: 0.0
    end_cost_per_kwh: 0.5
  - type: pv
    name: pv
    available_kw:
      "09:00": 0.5
      "20:00": 0.0
    curtailable: true
  - type: load
    name: load
    kw:
      file: data/series-1.csv
      column: value
      decimal: point
      fill_gaps: false
