# A street that clears again and again: bidtree replay examples/week.yaml --days 7
# All figures are made up. Every series is a daily routine, so it runs on any date.
# Plans are made from the ordinary fields. `actual` is what happens instead.
version: 1
currency: EUR
horizon: {start: 2025-01-13T12:00, timezone: Europe/Berlin, hours: 24, step_minutes: 60}
schedule: {every_minutes: 180}
market: {gap: 1e-3, penalty_per_kwh: 2}
supply:
  sources:
    - name: grid
      price_per_kwh: {"00:00": 0.07, "02:00": 0.05, "05:00": 0.08, "07:00": 0.14, "10:00": 0.1, "17:00": 0.19, "21:00": 0.11}
      quadratic_cost: 0.0005
templates:
  house:
    devices:
      - type: load
        kw: {"06:00": 0.7, "09:00": 0.3, "17:00": 1.1, "23:00": 0.25}
        actual: {kw: {"05:00": 0.9, "08:00": 0.2, "18:00": 1.9, "20:00": 0.8, "01:00": 0.4}}
      - {type: ev, max_kw: 7.2, energy_kwh: 12, arrive: "18:00", depart: "07:00"}
      - type: water_heater
        volume_l: 200
        max_kw: 3
        draw_l_per_h: {"06:00": 70, "07:00": 4, "20:00": 45, "21:00": 0}
        actual: {draw_l_per_h: {"07:00": 85, "08:00": 2, "21:00": 55, "22:00": 0}}
tree:
  name: central
  address: 127.0.0.1:7710
  children:
    - name: elm-street
      address: 127.0.0.1:7712
      import_limit_kw: 18
      children:
        - name: elm-1
          template: house
          devices:
            - {type: ev, actual: {energy_kwh: 22, arrive: "19:40"}}
        - name: elm-2
          template: house
          devices:
            - {type: ev, energy_kwh: 20, arrive: "16:30", min_kw: 1.4, actual: {max_kw: 4.6}}
            - {type: appliance, name: dishwasher, kw: 1.2, minutes: 90, earliest: "20:00", latest: "06:00"}
        - name: elm-3
          template: house
          devices:
            - {type: ev, energy_kwh: 8, arrive: "19:15", depart: "08:00", actual: {energy_kwh: 5, depart: "05:30"}}
            - {type: heat_pump, max_kw: 3, loss_kw_per_c: 0.15, capacity_kwh_per_c: 8, outdoor_c: {"09:00": 5, "18:00": 0}}
        - name: elm-4
          template: house
          devices:
            - {type: battery, capacity_kwh: 8, max_kw: 3, wear_cost_per_kwh: 0.03}
            - {type: pv, available_kw: {"10:00": 1.2, "15:00": 0}, actual: {available_kw: {"11:00": 0.6, "14:00": 0}}}
