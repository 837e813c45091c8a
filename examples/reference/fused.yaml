# 24 homes, each with a fuse of 20 A, on two feeders with limits of their own.
horizon: {start: 2026-01-14T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 60}
supply:
  sources:
    - {name: grid, price_per_kwh: {file: winter.csv, column: price}, quadratic_cost: 0.0001}
templates:
  house:
    import_limit_kw: 4.6
    devices:
      - {type: load, kw: {file: winter.csv, column: household, scale: <size>}}
      - {type: ev, max_kw: <charger_kw>, energy_kwh: <need_kwh>, arrive: <arrive>, depart: <depart>}
      - type: water_heater
        volume_l: <tank_l>
        max_kw: <heater_kw>
        draw_l_per_h: {"06:30": <morning_l_per_h>, "07:30": 2, "19:00": <evening_l_per_h>, "21:00": 0}
tree:
  name: central
  children:
    - name: north
      pack: true
      import_limit_kw: 42
      homes: {file: homes.csv, where: {street: [ash, birch]}, template: house}
    - name: south
      pack: true
      import_limit_kw: 48
      homes: {file: homes.csv, where: {street: [cedar, damson]}, template: house}
