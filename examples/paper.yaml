# The paper's setting: eight homes, each with an EV and a water heater, on one generator whose
# cost is quadratic. The paper does not publish its figures for the homes; these are invented.
version: 1
currency: USD
horizon: {start: 2026-01-15T00:00, timezone: Pacific/Honolulu, hours: 24, step_minutes: 60}
market: {method: paper}
supply:
  sources:
    - {name: generator, quadratic_cost: 0.01}
tree:
  name: central
  children:
    - name: north
      children:
        - name: home-1
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 22, arrive: "18:00", depart: "07:00"}
            - type: water_heater
              volume_l: 200
              max_kw: 3
              initial_c: 55
              draw_l_per_h: {"06:30": 70, "07:30": 0, "20:00": 40, "21:00": 0}
        - name: home-2
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 14, arrive: "17:30", depart: "07:30"}
            - type: water_heater
              volume_l: 150
              max_kw: 2
              initial_c: 52
              draw_l_per_h: {"07:00": 50, "08:00": 0, "18:00": 20, "20:00": 0}
        - name: home-3
          devices:
            - {type: ev, max_kw: 3.6, energy_kwh: 12, arrive: "19:00", depart: "06:00"}
            - type: water_heater
              volume_l: 300
              max_kw: 4.5
              initial_c: 60
              draw_l_per_h: {"06:00": 60, "08:00": 0, "19:00": 30, "22:00": 0}
        - name: home-4
          devices:
            - {type: ev, max_kw: 11, energy_kwh: 30, arrive: "20:00", depart: "08:00"}
            - type: water_heater
              volume_l: 200
              max_kw: 3
              initial_c: 55
              draw_l_per_h: {"07:00": 80, "08:00": 0, "12:00": 15, "13:00": 0}
    - name: south
      children:
        - name: home-5
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 18, arrive: "16:00", depart: "06:30"}
            - type: water_heater
              volume_l: 250
              max_kw: 3
              initial_c: 58
              draw_l_per_h: {"05:30": 60, "06:30": 0, "17:00": 45, "19:00": 0}
        - name: home-6
          devices:
            - {type: ev, max_kw: 3.6, energy_kwh: 9, arrive: "13:00", depart: "08:00"}
            - type: water_heater
              volume_l: 120
              max_kw: 2
              initial_c: 50
              draw_l_per_h: {"08:00": 35, "09:00": 0, "21:00": 35, "22:00": 0}
        - name: home-7
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 25, arrive: "21:00", depart: "09:00"}
            - type: water_heater
              volume_l: 200
              max_kw: 3
              initial_c: 55
              draw_l_per_h: {"08:00": 45, "10:00": 0, "22:00": 30, "23:00": 0}
        - name: home-8
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 16, arrive: "18:30", depart: "07:00"}
            - type: water_heater
              volume_l: 300
              max_kw: 4.5
              initial_c: 56
              draw_l_per_h: {"06:00": 50, "08:00": 0, "18:00": 60, "20:00": 0}
