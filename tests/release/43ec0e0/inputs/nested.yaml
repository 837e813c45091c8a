# The street and elm-1 solve masters, whose last bits differ between processors.
horizon: {start: 2025-01-15T18:00, timezone: Europe/Oslo, hours: 4}
market: {gap: 1e-6, round_timeout_s: 60}
supply:
  sources: [{price_per_kwh: [0.5, 0.1, 0.2, 0.3], quadratic_cost: 0.025}]
tree:
  name: central
  address: 127.43.2.1:7710
  children:
    - name: street
      address: 127.43.2.1:7712
      listen: 127.43.2.1
      import_limit_kw: 5
      children:
        - name: elm-1
          import_limit_kw: 4
          fallback_kw: 1.5
          devices:
            - {type: ev, max_kw: 4, energy_kwh: 6}
            - {type: water_heater, volume_l: 100, max_kw: 2, draw_l_per_h: 20}
        - name: flats
          pack: true
          children:
            - {name: flat-1, devices: [{type: ev, max_kw: 2, energy_kwh: 3}]}
            - {name: flat-2, devices: [{type: battery, capacity_kwh: 2, max_kw: 1}]}
