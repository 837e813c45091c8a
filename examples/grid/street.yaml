# Mill Lane: 24 single-phase homes along 480 m of cable, each with a car. All figures are made up.
version: 1
currency: EUR
horizon: {start: 2026-01-15T12:00, timezone: Europe/Berlin, hours: 24}

supply:
  sources:
    - name: grid
      price_per_kwh: [0.13, 0.13, 0.14, 0.15, 0.18, 0.22, 0.23, 0.21, 0.17, 0.14, 0.12, 0.11,
                      0.10, 0.09, 0.08, 0.075, 0.085, 0.10, 0.14, 0.18, 0.19, 0.17, 0.15, 0.14]

tree:
  name: central
  children:
    - name: mill-lane
      pack: true
      grid: {file: network.json, min_voltage_pu: 0.94, max_voltage_pu: 1.06}
      homes:
        file: homes.csv
        bus: <bus>
        phase: <phase>
        devices:
          - {type: load, kw: {"06:00": 0.5, "17:00": <evening_kw>, "23:00": 0.3}}
          - {type: ev, max_kw: 7.4, energy_kwh: <need_kwh>, arrive: <arrive>, depart: <depart>}
