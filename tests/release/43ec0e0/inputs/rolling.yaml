# A bridged home with every type of device.
currency: NOK
horizon: {start: 2025-01-15T18:00, timezone: Europe/Oslo, hours: 8}
schedule: {every_minutes: 60}
market: {round_timeout_s: 60}
supply:
  sources: [{price_per_kwh: {file: two-days.csv, column: price}, quadratic_cost: 0.002, min_kw: -20}]
tree:
  name: central
  address: 127.43.3.1:7710
  children:
    - name: street
      address: 127.43.3.1:7712
      import_limit_kw: 11
      children:
        - name: Ærø 1
          import_limit_kw: 17
          mqtt: {host: 127.43.3.1, port: 18830, stale_minutes: 120}
          devices:
            - {type: ev, name: commuter, max_kw: 3, energy_kwh: 12, arrive: "18:00", depart: "23:00"}
            - {type: ev, name: guest, max_kw: 4, min_kw: 1.5, sessions: []}
            - {type: ev, name: van, max_kw: 4, energy_kwh: 5, arrive: "18:00", depart: "00:00"}
            - {type: appliance, name: dryer, kw: 2, minutes: 90, earliest: "18:00", latest: "22:00"}
            - {type: water_heater, volume_l: 200, max_kw: 3, draw_l_per_h: 10}
            - {type: heat_pump, max_kw: 2, outdoor_c: 2, loss_kw_per_c: 0.15, capacity_kwh_per_c: 6}
            - {type: battery, capacity_kwh: 8, max_kw: 2}
            - {type: pv, available_kw: {"09:00": 0.5, "20:00": 0}}
            - {type: load, kw: {file: two-days.csv, column: load}}
