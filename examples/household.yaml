# One household on a retail contract. All figures are made up.
version: 1
horizon: {start: 2025-03-24T12:00, timezone: Europe/Brussels, hours: 24, step_minutes: 30}
schedule: {every_minutes: 180}
tree:
  name: central
  children:
    - name: home
      import_limit_amps: 40
      phases: 1
      tariff:
        import_per_kwh: {mon-fri: {"07:00": 0.34, "22:00": 0.26}, sat-sun: 0.26}
        export_per_kwh: 0.05
        peak_per_kw: 4.5
        peak_from_kw: 4.5
      devices:
        - {type: load, kw: {"07:00": 0.8, "09:00": 0.3, "17:00": 1.2, "22:00": 0.3}}
        - {type: pv, available_kw: {"09:00": 1.5, "11:00": 3, "15:00": 1, "17:00": 0}}
        - {type: battery, capacity_kwh: 6, max_kw: 3, may_export: false}
        - type: ev
          capacity_kwh: 60
          arrival_percent: 59
          target_percent: 80
          max_amps: 32
          phases: 1
          arrive: "18:00"
          depart: "07:00"
          days: sun-thu
        - type: water_heater
          volume_l: 200
          max_kw: 2
          draw_l_per_h: {"07:00": 70, "08:00": 0}
          hygiene: {temperature_c: 65, every_days: 7, last_days_ago: 2}
        # The horizon begins on a Monday, so `run` warns that this stays off. A replay has its days.
        - {type: appliance, name: washer, kw: 2, minutes: 90, earliest: "13:00", latest: "21:00",
           days: [wed, sat]}
