# One household on a retail contract. All figures are made up.
version: 1
horizon: {start: 2025-03-24T12:00, timezone: Europe/Brussels, hours: 24, step_minutes: 30}
schedule: {every_minutes: 180}
tree:
  name: central
  children:
    - name: home
      tariff:
        import_per_kwh: {mon-fri: {"07:00": 0.34, "22:00": 0.26}, sat-sun: 0.26}
        export_per_kwh: 0.05
        peak_per_kw: 4.5
        peak_from_kw: 3.5
      devices:
        - {type: load, kw: {"07:00": 0.8, "09:00": 0.3, "17:00": 1.2, "22:00": 0.3}}
        - {type: pv, available_kw: {"09:00": 1.5, "11:00": 3, "15:00": 1, "17:00": 0}}
        - {type: battery, capacity_kwh: 6, max_kw: 3, may_export: false}
        - {type: ev, max_kw: 11, energy_kwh: 14, arrive: "18:00", depart: "07:00", days: sun-thu}
        - {type: water_heater, volume_l: 200, max_kw: 2, draw_l_per_h: {"07:00": 70, "08:00": 0}}
