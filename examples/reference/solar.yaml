# A spring Sunday with negative prices: twelve homes with panels and batteries, behind export limits.
horizon: {start: 2026-05-10T00:00, timezone: Europe/Berlin, hours: 24, step_minutes: 30}
supply:
  sources:
    - {name: grid, price_per_kwh: {file: spring.csv, column: price}, min_kw: -500}
templates:
  house:
    devices:
      - {type: load, kw: {file: spring.csv, column: household, scale: <size>}}
      - {type: ev, max_kw: <charger_kw>, energy_kwh: <need_kwh>, arrive: <arrive>, depart: <depart>}
      - type: water_heater
        volume_l: <tank_l>
        max_kw: <heater_kw>
        draw_l_per_h: {"06:30": <morning_l_per_h>, "07:30": 2, "19:00": <evening_l_per_h>, "21:00": 0}
      - {type: pv, available_kw: {file: spring.csv, column: panels, scale: <size>}}
      - {type: battery, capacity_kwh: <battery_kwh>, max_kw: 4, wear_cost_per_kwh: 0.02}
tree:
  name: central
  homes: {file: homes.csv, where: {street: [ash, birch]}, feeder: <street>, template: house}
  children:
    - {name: ash, pack: true, import_limit_kw: 20, export_limit_kw: 8}
    - {name: birch, pack: true, import_limit_kw: 24, export_limit_kw: 12}
