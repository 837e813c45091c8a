# One home, with prices and load from the files beside this one. Their figures are made up.
horizon: {start: 2025-01-15T12:00, timezone: Europe/Berlin, hours: 24}
supply:
  sources:
    - name: grid
      price_per_kwh: {file: prices.csv, column: Deutschland}
tree:
  name: central
  children:
    - name: home
      devices:
        - {type: load, kw: {file: meter.csv}}
        - {type: ev, max_kw: 7.2, energy_kwh: 18, arrive: "18:00", depart: "07:00"}
