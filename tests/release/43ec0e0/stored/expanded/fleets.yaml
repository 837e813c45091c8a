version: 1
currency: EUR
horizon:
  start: "2025-03-10T00:00:00+01:00"
  timezone: Europe/Oslo
  hours: 24
  step_minutes: 120
market:
  method: nested
  gap: 0.0001
  max_rounds: 300
  penalty_per_kwh: 10.0
  round_timeout_s: 10.0
  seed: 0
supply:
  sources:
  - price_per_kwh: [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]
    quadratic_cost: 0.002
    min_kw: [-100.0, -100.0, -100.0, -100.0, -100.0, -100.0, -100.0, -100.0, -100.0, -100.0, -100.0,
      -100.0]
tree:
  name: central
  pack: false
  children:
  - name: usual
    pack: true
    children:
    - name: usual-1
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0]
        energy_kwh: 8.2193
        arrive: "17:05"
        depart: "06:55"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 174.7817
        max_kw: 3.0
        draw_l_per_h: [0.0, 0.0, 0.0, 0.0, 26.3118, 0.0, 0.0, 0.0, 0.0, 3.3859, 8.8033, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 56.1739
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.3197, 0.3197, 0.3197, 0.8168, 0.4191, 0.3197, 0.3197, 0.3197, 0.6077, 0.8514, 0.5634,
          0.3197]
    - name: usual-2
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7]
        energy_kwh: 5.8172
        arrive: "18:55"
        depart: "08:45"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 280.4737
        max_kw: 4.5
        draw_l_per_h: [0.0, 0.0, 0.0, 29.2595, 0.0, 0.0, 0.0, 0.0, 0.0, 44.1126, 0.0, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 50.0203
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.3441, 0.3441, 0.3441, 0.6194, 0.5193, 0.3441, 0.3441, 0.3441, 0.3441, 0.6386, 0.6975,
          0.403]
  - name: mixed
    import_limit_kw: [14.0, 14.0, 14.0, 14.0, 14.0, 14.0, 14.0, 14.0, 14.0, 14.0, 14.0, 14.0]
    pack: true
    children:
    - name: mixed-1
      pack: false
      devices:
      - type: load
        name: load
        kw: [0.2581, 0.2581, 0.2581, 0.7978, 0.2898, 0.2581, 0.2581, 0.2581, 0.8709, 1.1773, 0.5645,
          0.2581]
      - type: battery
        name: battery
        capacity_kwh: 11.0329
        max_kw: 3.5614
        initial_kwh: 6.2612
        min_kwh: 0.0
        efficiency: 0.95
        wear_cost_per_kwh: 0.0145
        end_cost_per_kwh: 0.5
      - type: heat_pump
        name: heat_pump
        max_kw: 4.7947
        outdoor_c: [5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0]
        loss_kw_per_c: 0.2425
        capacity_kwh_per_c: 4.7008
        cop: [3.1317, 3.1317, 3.1317, 3.1317, 3.1317, 3.1317, 3.1317, 3.1317, 3.1317, 3.1317, 3.1317,
          3.1317]
        initial_c: 21.0023
        discomfort_cost_per_c_hour: 1.0
        end_cost_per_kwh: 0.5
        mode: heat
    - name: mixed-2
      pack: false
      devices:
      - type: water_heater
        name: water_heater
        volume_l: 186.8317
        max_kw: 2.0
        draw_l_per_h: [0.0, 0.0, 0.0, 34.5321, 0.0, 0.0, 0.0, 0.0, 0.0, 5.2914, 26.4572, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 57.8259
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.1754, 0.1754, 0.1754, 0.4434, 0.4434, 0.1754, 0.1754, 0.1754, 0.4022, 0.9529, 0.7261,
          0.1754]
      - type: battery
        name: battery
        capacity_kwh: 11.29
        max_kw: 4.5194
        initial_kwh: 4.8491
        min_kwh: 0.0
        efficiency: 0.95
        wear_cost_per_kwh: 0.0311
        end_cost_per_kwh: 0.5
      - type: heat_pump
        name: heat_pump
        max_kw: 4.4948
        outdoor_c: [5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0]
        loss_kw_per_c: 0.2533
        capacity_kwh_per_c: 5.5046
        cop: [3.0012, 3.0012, 3.0012, 3.0012, 3.0012, 3.0012, 3.0012, 3.0012, 3.0012, 3.0012, 3.0012,
          3.0012]
        initial_c: 21.8827
        discomfort_cost_per_c_hour: 1.0
        end_cost_per_kwh: 0.5
        mode: heat
    - name: mixed-3
      pack: false
      devices:
      - type: load
        name: load
        kw: [0.3548, 0.3548, 0.3548, 0.5501, 0.3663, 0.3548, 0.3548, 0.3548, 0.3548, 0.9118, 0.9118,
          0.3548]
      - type: battery
        name: battery
        capacity_kwh: 14.0709
        max_kw: 6.9201
        initial_kwh: 5.9013
        min_kwh: 0.0
        efficiency: 0.95
        wear_cost_per_kwh: 0.0293
        end_cost_per_kwh: 0.5
    - name: mixed-4
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7, 3.7]
        energy_kwh: 3.0809
        arrive: "19:30"
        depart: "07:35"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 181.4176
        max_kw: 3.0
        draw_l_per_h: [0.0, 0.0, 0.0, 16.5992, 0.0, 0.0, 0.0, 0.0, 0.0, 7.5239, 7.5239, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 53.8514
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.3632, 0.3632, 0.3632, 0.5329, 0.4989, 0.3632, 0.3632, 0.3632, 0.3632, 0.8216, 0.8216,
          0.3632]
    - name: mixed-5
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0, 11.0]
        energy_kwh: 7.2514
        arrive: "16:10"
        depart: "05:35"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 261.8399
        max_kw: 4.5
        draw_l_per_h: [0.0, 0.0, 0.0, 10.2707, 20.5414, 0.0, 0.0, 0.0, 0.0, 12.1233, 0.0, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 51.261
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.2263, 0.2263, 0.2263, 0.7041, 0.2263, 0.2263, 0.2263, 0.2263, 0.2263, 1.1565, 1.1565,
          0.2263]
    - name: mixed-6
      pack: false
      devices:
      - type: load
        name: load
        kw: [0.3037, 0.3037, 0.3037, 0.428, 0.5524, 0.3037, 0.3037, 0.3037, 0.3037, 0.9653, 1.4378,
          0.7762]
      - type: heat_pump
        name: heat_pump
        max_kw: 3.5662
        outdoor_c: [5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0]
        loss_kw_per_c: 0.2099
        capacity_kwh_per_c: 4.0685
        cop: [2.6164, 2.6164, 2.6164, 2.6164, 2.6164, 2.6164, 2.6164, 2.6164, 2.6164, 2.6164, 2.6164,
          2.6164]
        initial_c: 21.4319
        discomfort_cost_per_c_hour: 1.0
        end_cost_per_kwh: 0.5
        mode: heat
  - name: full
    pack: true
    children:
    - name: full-1
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [7.4, 7.4, 7.4, 7.4, 7.4, 7.4, 7.4, 7.4, 7.4, 7.4, 7.4, 7.4]
        energy_kwh: 10.3231
        arrive: "19:55"
        depart: "06:20"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 198.6762
        max_kw: 2.0
        draw_l_per_h: [0.0, 0.0, 0.0, 18.6796, 0.0, 0.0, 0.0, 0.0, 14.5567, 29.1134, 0.0, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 57.8221
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.3077, 0.3077, 0.3077, 0.5447, 0.3989, 0.3077, 0.3077, 0.3077, 0.3943, 0.6542, 0.5676,
          0.3077]
      - type: pv
        name: pv
        available_kw: [0.0, 0.0, 0.0, 0.0, 0.0, 4.3354, 4.3354, 0.0, 0.0, 0.0, 0.0, 0.0]
        curtailable: true
      - type: battery
        name: battery
        capacity_kwh: 11.6481
        max_kw: 5.4315
        initial_kwh: 6.509
        min_kwh: 0.0
        efficiency: 0.95
        wear_cost_per_kwh: 0.0177
        end_cost_per_kwh: 0.5
      - type: heat_pump
        name: heat_pump
        max_kw: 5.4511
        outdoor_c: [-3.0, -3.0, -3.0, -3.0, -3.0, -3.0, -3.0, -3.0, -3.0, -3.0, -3.0, -3.0]
        loss_kw_per_c: 0.2999
        capacity_kwh_per_c: 5.6728
        cop: [2.5567, 2.5567, 2.5567, 2.5567, 2.5567, 2.5567, 2.5567, 2.5567, 2.5567, 2.5567, 2.5567,
          2.5567]
        initial_c: 21.0996
        discomfort_cost_per_c_hour: 1.0
        end_cost_per_kwh: 0.5
        mode: heat
