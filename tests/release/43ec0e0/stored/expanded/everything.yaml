version: 1
currency: NOK
horizon:
  start: "2025-01-15T16:00:00+01:00"
  timezone: Europe/Oslo
  hours: 6
  step_minutes: 60
market:
  method: nested
  gap: 0.0001
  max_rounds: 200
  penalty_per_kwh: 8.0
  round_timeout_s: 60.0
  deadline_s: 600.0
  seed: 3
supply:
  sources:
  - name: grid
    price_per_kwh: [0.3105, 0.40525, 0.362, 0.24075, 0.15, 0.1205]
    quadratic_cost: 0.004
    min_kw: [-5.0, -5.0, -5.0, -5.0, -5.0, -5.0]
  - price_per_kwh: [0.25, 0.25, 0.25, 0.25, 0.25, 0.25]
    quadratic_cost: 0.0
    max_kw: [4.0, 4.0, 4.0, 4.0, 4.0, 4.0]
    ramp_kw_per_hour: 2.0
  fixed_load_kw: [2.0, 2.0, 2.0, 2.0, 2.0, 2.0]
  fixed_generation_kw: [1.0, 0.0, 0.0, 0.0, 0.0, 0.0]
tree:
  name: central
  pack: false
  address: central.example:7710
  listen: "192.0.2.1"
  children:
  - name: elm-street
    import_limit_kw: [12.0, 12.0, 12.0, 12.0, 14.0, 14.0]
    export_limit_kw: [3.0, 3.0, 3.0, 3.0, 3.0, 3.0]
    pack: false
    link:
      preset: broadband
      delay_ms: 1.0
      jitter_ms: 0.5
      loss: 0.01
      bandwidth_kbps: 50000.0
    children:
    - name: "\xC6r\xF8 1"
      pack: false
      fallback_kw: [0.8, 0.8, 0.8, 0.8, 0.8, 0.8]
      link:
        preset: lan
      faults:
      - action: pause
        round: 2
        seconds: 0.1
      public_key: "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
      mqtt:
        host: broker.example
        port: 8884
        username: elm
        password_file: password
        tls: true
        ca_file: ca.pem
        topic: house/energy
        discovery_prefix: ha
        stale_minutes: 20.0
      devices:
      - type: ev
        name: ev
        max_kw: [7.2, 7.2, 7.2, 7.2, 7.2, 7.2]
        energy_kwh: 18.0
        arrive: "18:00"
        depart: "07:00"
        min_kw: 0.0
      - type: ev
        name: ev-2
        max_kw: [7.2, 7.2, 7.2, 7.2, 7.2, 7.2]
        energy_kwh: 4.0
        arrive: "2025-01-15T16:30:00+01:00"
        depart: "2025-01-15T19:45:00+01:00"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 150.0
        max_kw: 2.0
        draw_l_per_h: [10.0, 10.0, 40.0, 40.0, 20.0, 20.0]
        min_c: 44.0
        max_c: 72.0
        initial_c: 52.0
        final_c: 54.0
        inlet_c: 9.0
        ambient_c: 18.0
        loss_per_hour: 0.008
        shortfall_cost_per_kwh: 1.5
        end_cost_per_kwh: 0.6
      - type: battery
        name: battery
        capacity_kwh: 8.0
        max_kw: 3.0
        max_discharge_kw: 2.5
        initial_kwh: 5.0
        final_kwh: 3.0
        min_kwh: 1.0
        efficiency: 0.92
        wear_cost_per_kwh: 0.01
        end_cost_per_kwh: 0.7
      - type: pv
        name: roof
        available_kw: [2.0, 0.5, 0.0, 0.0, 0.0, 0.0]
        curtailable: false
    - name: "=elm-2"
      pack: false
      link:
        preset: lan
      devices:
      - type: heat_pump
        name: heat_pump
        max_kw: 2.0
        outdoor_c: [35.0, 34.0, 34.0, 30.0, 28.0, 25.0]
        loss_kw_per_c: 0.25
        capacity_kwh_per_c: 5.0
        cop: [3.5, 3.5, 3.5, 3.5, 3.5, 3.5]
        min_c: [19.0, 19.0, 19.0, 19.0, 19.0, 19.0]
        max_c: [24.0, 24.0, 24.0, 24.0, 24.0, 24.0]
        initial_c: 23.0
        final_c: 23.5
        discomfort_cost_per_c_hour: 2.0
        end_cost_per_kwh: 0.4
        mode: cool
      - type: ev
        name: ev
        max_kw: [3.7, 3.7, 3.7, 3.7, 3.7, 3.7]
        sessions:
        - arrive: "2025-01-15T17:00:00+01:00"
          depart: "2025-01-15T18:00:00+01:00"
          energy_kwh: 5.0
        min_kw: 0.0
  - name: oak-street
    pack: true
    link:
      preset: lan
    children:
    - name: oak-north
      pack: false
      children:
      - name: oak-1
        import_limit_kw: [9.0, 9.0, 9.0, 9.0, 9.0, 9.0]
        pack: false
        devices:
        - type: load
          name: load
          kw: [0.75, 0.75, 1.25, 1.25, 0.5, 0.5]
        - type: ev
          name: ev
          max_kw: [11.0, 11.0, 11.0, 11.0, 11.0, 11.0]
          sessions:
          - arrive: "2025-01-15T17:20:00+01:00"
            depart: "2025-01-15T21:40:00+01:00"
            energy_kwh: 12.5
          min_kw: 0.0
    - name: oak-south
      pack: false
      children:
      - name: oak-2
        pack: false
        devices:
        - type: load
          name: load
          kw: [0.25, 0.25, 0.75, 0.75, 0.375, 0.375]
  - name: town
    pack: true
    link:
      preset: lan
    children:
    - name: town-1
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [11.0, 11.0, 11.0, 11.0, 11.0, 11.0]
        energy_kwh: 9.7938
        arrive: "18:10"
        depart: "07:30"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 142.3496
        max_kw: 3.0
        draw_l_per_h: [0.0, 0.0, 0.0, 0.0, 3.6, 43.1997]
        min_c: 45.0
        max_c: 70.0
        initial_c: 55.7492
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.5453, 1.3104, 1.3104, 1.3104, 0.9278, 0.1627]
    - name: town-2
      pack: false
      devices:
      - type: ev
        name: ev
        max_kw: [3.7, 3.7, 3.7, 3.7, 3.7, 3.7]
        energy_kwh: 22.8732
        arrive: "21:05"
        depart: "06:00"
        min_kw: 0.0
      - type: water_heater
        name: water_heater
        volume_l: 279.6105
        max_kw: 2.0
        draw_l_per_h: [0.0, 0.0, 17.6804, 35.3607, 0.0, 0.0]
        min_c: 45.0
        max_c: 70.0
        initial_c: 57.6427
        inlet_c: 12.0
        ambient_c: 20.0
        loss_per_hour: 0.006
        shortfall_cost_per_kwh: 1.0
        end_cost_per_kwh: 0.5
      - type: load
        name: load
        kw: [0.1008, 0.1947, 0.664, 0.664, 0.664, 0.5701]
