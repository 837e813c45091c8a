# A limit that cannot be kept: six homes need more energy overnight than their cable carries.
horizon: {start: 2026-01-14T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 60}
market: {penalty_per_kwh: 2}
supply:
  sources:
    - {name: grid, price_per_kwh: {file: winter.csv, column: price}, quadratic_cost: 0.001}
templates:
  house:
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
    - name: weak-cable
      pack: true
      import_limit_kw: 8
      homes: {file: homes.csv, where: {street: ash}, template: house}
    - name: strong-cable
      pack: true
      homes: {file: homes.csv, where: {street: birch}, template: house}
