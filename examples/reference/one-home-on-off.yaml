# The home of one-home.yaml with on/off devices: a charger with a minimum, and a dishwasher.
horizon: {start: 2026-01-14T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 15}
supply:
  sources:
    - {name: grid, price_per_kwh: {file: winter.csv, column: price}}
tree:
  name: central
  children:
    - name: home
      import_limit_kw: 9
      devices:
        - {type: load, kw: {file: winter.csv, column: household}}
        - {type: ev, max_kw: 7.4, min_kw: 4.1, energy_kwh: 21, arrive: "17:30", depart: "07:15"}
        - type: water_heater
          volume_l: 150
          max_kw: 2
          draw_l_per_h: {"06:30": 55, "07:30": 2, "19:00": 25, "21:00": 0}
        - {type: battery, capacity_kwh: 8, max_kw: 3, wear_cost_per_kwh: 0.02}
        - {type: appliance, name: dishwasher, kw: 1.8, minutes: 100, earliest: "21:00", latest: "06:00"}
