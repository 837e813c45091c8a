# Every device with as few keys as it takes, on a day of 25 hours.
horizon: {start: 2025-10-26T00:00, timezone: Europe/Berlin, days: 1}
schedule: {daily_at: "14:00"}
supply:
  sources: [{price_per_kwh: {"00:00": 0.12, "04:00": 0.3, "11:00": -0.02, "13:00": 0.2, "17:00": 0.9}, min_kw: -1}]
tree:
  name: central
  children:
    - name: home
      devices:
        - {type: ev, max_kw: 3.7, energy_kwh: 12}
        - {type: water_heater, volume_l: 80, max_kw: 1, draw_l_per_h: {"18:00": 70, "20:00": 2}}
        - {type: load, kw: 0.4}
        - {type: pv, available_kw: {"09:00": 3, "15:00": 0}}
        - {type: battery, capacity_kwh: 6, max_kw: 2}
        - {type: heat_pump, max_kw: 1.2, outdoor_c: 4, loss_kw_per_c: 0.2, capacity_kwh_per_c: 3}
        - {type: appliance, kw: 2, minutes: 90}
