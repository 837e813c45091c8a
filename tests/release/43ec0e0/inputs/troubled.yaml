# On/off devices, and a home that dies before it bids.
horizon: {start: 2025-01-15T18:00, hours: 4}
market: {round_timeout_s: 5}
supply:
  sources: [{price_per_kwh: [0.5, 0.1, 0.2, 0.3]}]
tree:
  name: central
  children:
    - name: street
      import_limit_kw: 5
      children:
        - name: elm-1
          devices:
            - {type: ev, max_kw: 4, min_kw: 2, energy_kwh: 6}
            - {type: appliance, kw: 2, minutes: 90, earliest: "18:00", latest: "22:00"}
        - name: elm-2
          fallback_kw: 0.5
          faults: [{action: kill, round: 1}]
          devices: [{type: load, kw: 0.75}]
