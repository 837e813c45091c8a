# Two streets from a table of homes and a charging log. Their figures are made up.
horizon: {start: 2025-01-15T12:00, timezone: Europe/Berlin, hours: 24}
supply:
  sources:
    - name: grid
      price_per_kwh: {file: prices.csv, column: Deutschland}
templates:
  house:
    devices:
      - {type: load, kw: {file: meter.csv, scale: <size>}}
      - type: water_heater
        volume_l: <tank_l>
        max_kw: 3
        draw_l_per_h: {"07:00": 60, "08:00": 0}
      - type: ev
        max_kw: <charger_kw>
        sessions: {file: charging.csv, where: {charger: <name>}}
tree:
  name: central
  homes: {file: homes.csv, template: house}
  children:
    - {name: elm-street, import_limit_kw: 10}
    - {name: oak-street, import_limit_kw: 12}
