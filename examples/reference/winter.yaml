# Six homes with heat pumps on a cold night. Homes, streets and their substation all have limits.
# The supply comes in three steps, of which the cheapest is slow to change.
horizon: {start: 2026-01-14T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 60}
supply:
  sources:
    - {name: slow, price_per_kwh: 0.07, min_kw: 10, max_kw: 28, ramp_kw_per_hour: 2}
    - {name: quick, price_per_kwh: 0.15, max_kw: 5}
    - {name: reserve, price_per_kwh: 0.28, quadratic_cost: 0.004}
  fixed_load_kw: {"06:00": 20, "09:00": 12, "16:00": 28, "22:00": 3}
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
      - type: heat_pump
        max_kw: 3
        outdoor_c: {file: winter.csv, column: outdoor}
        loss_kw_per_c: <loss_kw_per_c>
        capacity_kwh_per_c: 7
        min_c: {"06:00": 20, "23:00": 18}
tree:
  name: central
  homes:
    file: homes.csv
    where: {name: [ash-1, ash-2, ash-3, birch-1, birch-2, birch-3]}
    feeder: <street>
    template: house
  children:
    - name: substation
      pack: true
      import_limit_kw: 21
      children:
        - {name: ash, import_limit_kw: 11}
        - {name: birch, import_limit_kw: 11.5}
