# Every key and every form of a series, with made-up figures.
version: 1
currency: NOK
horizon: {start: 2025-01-15T16:00, timezone: Europe/Oslo, hours: 6, step_minutes: 60}
schedule: {every_minutes: 120}
link: lan
market:
  {method: nested, gap: 1e-4, max_rounds: 200, penalty_per_kwh: 8, round_timeout_s: 60, deadline_s: 600, seed: 3}
supply:
  fixed_load_kw: 2
  fixed_generation_kw: [1, 0, 0, 0, 0, 0]
  sources:
    - name: grid
      price_per_kwh:
        file: prices.csv
        column: Nord
        time_column: [Datum, Zeit]
        date_order: dmy
        decimal: comma
        encoding: cp1250
        timezone: UTC+1
        unit: NOK/MWh
        label: end
      quadratic_cost: 0.004
      min_kw: -5
      max_kw: .inf
    - {price_per_kwh: 0.25, max_kw: 4, ramp_kw_per_hour: 2}
templates:
  plain:
    devices:
      - {type: load, kw: {file: meters.csv, where: {meter: <name>}, unit: kWh, cumulative: true}}
  with-car:
    template: plain
    import_limit_kw: 9
    devices:
      - type: ev
        max_kw: <charger_kw>
        sessions: {file: charging.csv, where: {charger: [<name>]}, arrive: in, depart: out, energy_kwh: Wh, unit: Wh}
tree:
  name: central
  address: central.example:7710
  listen: 192.0.2.1
  children:
    - name: elm-street
      import_limit_kw: {"06:00": 12, "20:00": 14}
      export_limit_kw: 3
      link: {preset: broadband, delay_ms: 1, jitter_ms: 0.5, loss: 0.01, bandwidth_kbps: 50000}
      children:
        - name: Ærø 1
          fallback_kw: 0.8
          public_key: 0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
          faults: [{action: pause, round: 2, seconds: 0.1}]
          mqtt:
            host: broker.example
            port: 8884
            username: elm
            password_file: password
            tls: true
            ca_file: ca.pem
            topic: house/energy
            discovery_prefix: ha
            stale_minutes: 20
          devices:
            - &car {type: ev, max_kw: 7.2, energy_kwh: 18, arrive: 18:00, depart: 07:00}
            - {<<: *car, energy_kwh: 4, arrive: 2025-01-15T16:30, depart: 2025-01-15T19:45}
            - type: water_heater
              volume_l: 150
              max_kw: 2
              draw_l_per_h: {file: draws.txt, start: 2025-01-15T16:00, step_minutes: 120, scale: 2}
              min_c: 44
              max_c: 72
              initial_c: 52
              final_c: 54
              inlet_c: 9
              ambient_c: 18
              loss_per_hour: 0.008
              shortfall_cost_per_kwh: 1.5
              end_cost_per_kwh: 0.6
            - type: battery
              capacity_kwh: 8
              max_kw: 3
              max_discharge_kw: 2.5
              initial_kwh: 5
              final_kwh: 3
              min_kwh: 1
              efficiency: 0.92
              wear_cost_per_kwh: 0.01
              end_cost_per_kwh: 0.7
            - {type: pv, name: roof, available_kw: [2, 0.5, 0, 0, 0, 0], curtailable: false}
        - name: "=elm-2"
          devices:
            - type: heat_pump
              mode: cool
              max_kw: 2
              outdoor_c: {file: weather.csv, fill_gaps: true}
              cop: 3.5
              loss_kw_per_c: 0.25
              capacity_kwh_per_c: 5
              min_c: 19
              max_c: 24
              initial_c: 23
              final_c: 23.5
              discomfort_cost_per_c_hour: 2
              end_cost_per_kwh: 0.4
            - type: ev
              max_kw: 3.7
              sessions: [{arrive: 2025-01-15T17:00, depart: 2025-01-15T18:00, energy_kwh: 5}]
    - name: oak-street
      pack: true
      homes: {file: homes.csv, name: <address>, feeder: <street>, template: <kind>}
    - {name: town, fleet: {homes: 2, seed: 4}}
