# Six homes on public data, which is not shipped: docs/guides/rolling.md says what belongs in data/.
# The charging log is from 2019, and `start` moves the other files onto that year.
# Plans are made from routines, and the files are what happens. Prices and weather are known ahead.
# The routines, device sizes, the limit and the supply's slope are chosen, not measured.
version: 1
currency: EUR
horizon: {start: 2019-11-18T12:00, timezone: Europe/Oslo, hours: 24, step_minutes: 60}
schedule: {every_minutes: 60}
market: {penalty_per_kwh: 2}
supply:
  sources:
    - name: grid
      price_per_kwh: {file: data/smard_2024_hourly.csv, column: Deutschland, start: 2019-01-01T00:00, step_minutes: 60}
      quadratic_cost: 0.0005
templates:
  house:
    devices:
      - {type: ev, max_kw: 7.2, energy_kwh: 8, arrive: "18:00", depart: "07:00"}
      - {type: water_heater, volume_l: 200, max_kw: 3, draw_l_per_h: {"06:00": 25, "09:00": 8, "22:00": 1}}
      - {type: load, kw: {"07:00": 1, "17:00": 1.5, "23:00": 0.7}}
tree:
  name: central
  children:
    - name: street
      import_limit_kw: 22
      children:
        - name: home-1
          template: house
          devices:
            - type: ev
              actual:
                sessions: &log
                  file: data/norway_trondheim_2018-2020.csv
                  arrive: Start_plugin
                  depart: End_plugout
                  energy_kwh: El_kWh
                  where: {User_ID: Bl2-5}
            - type: water_heater
              actual: {draw_l_per_h: {file: data/dhwcalc_160L.txt, start: 2019-01-01T00:00, step_minutes: 15}}
            - type: load
              actual: {kw: {file: data/citylearn2022_Building_1.csv, column: non_shiftable_load, start: 2019-01-01T23:00, step_minutes: 60}}
            - {type: appliance, kw: 1.2, minutes: 90, earliest: "20:00", latest: "06:00"}
        - name: home-2
          template: house
          devices:
            - {type: ev, actual: {sessions: {<<: *log, where: {User_ID: Bl2-1}}}}
            - type: water_heater
              actual: {draw_l_per_h: {file: data/dhwcalc_200L.txt, start: 2019-01-02T00:00, step_minutes: 15}}
            - type: load
              actual: {kw: {file: data/citylearn2022_Building_2.csv, column: non_shiftable_load, start: 2019-01-02T23:00, step_minutes: 60}}
            - type: heat_pump
              max_kw: 3
              loss_kw_per_c: 0.15
              capacity_kwh_per_c: 8
              outdoor_c: {file: data/openmeteo_48.25N_7.5E_2021.csv, column: temperature_2m, start: 2019-01-01T00:00, step_minutes: 60}
        - name: home-3
          template: house
          devices:
            - {type: ev, actual: {sessions: {<<: *log, where: {User_ID: Bl2-2}}}}
            - type: water_heater
              actual: {draw_l_per_h: {file: data/dhwcalc_240L.txt, start: 2019-01-03T00:00, step_minutes: 15}}
            - type: load
              actual: {kw: {file: data/citylearn2022_Building_3.csv, column: non_shiftable_load, start: 2019-01-03T23:00, step_minutes: 60}}
        - name: home-4
          template: house
          devices:
            - {type: ev, actual: {sessions: {<<: *log, where: {User_ID: Bl2-3}}}}
            - type: water_heater
              actual: {draw_l_per_h: {file: data/dhwcalc_200L.txt, start: 2019-01-04T00:00, step_minutes: 15}}
            - type: load
              actual: {kw: {file: data/citylearn2022_Building_1.csv, column: non_shiftable_load, start: 2019-01-04T23:00, step_minutes: 60}}
        - name: home-5
          template: house
          devices:
            - {type: ev, actual: {sessions: {<<: *log, where: {User_ID: AdO3-3}}}}
            - type: water_heater
              actual: {draw_l_per_h: {file: data/dhwcalc_160L.txt, start: 2019-01-05T00:00, step_minutes: 15}}
            - type: load
              actual: {kw: {file: data/citylearn2022_Building_2.csv, column: non_shiftable_load, start: 2019-01-05T23:00, step_minutes: 60}}
        - name: home-6
          template: house
          devices:
            - {type: ev, actual: {sessions: {<<: *log, where: {User_ID: AsO10-1}}}}
            - type: water_heater
              actual: {draw_l_per_h: {file: data/dhwcalc_240L.txt, start: 2019-01-06T00:00, step_minutes: 15}}
            - type: load
              actual: {kw: {file: data/citylearn2022_Building_3.csv, column: non_shiftable_load, start: 2019-01-06T23:00, step_minutes: 60}}
