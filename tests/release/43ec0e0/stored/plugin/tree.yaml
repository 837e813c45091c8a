version: 1
horizon: {start: 2026-07-01T10:00, hours: 4}
supply:
  sources:
    - {name: grid, price_per_kwh: [0.05, 0.1, 0.2, 0.4]}
tree:
  name: central
  children:
    - name: villa
      import_limit_kw: 1.5
      devices:
        - {type: pool_pump, max_kw: 2, value_per_kwh: 0.4}
