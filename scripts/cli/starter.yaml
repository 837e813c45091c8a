# A starter tree: one street of three homes behind a transformer.
#
#   bidtree check tree.yaml     validate it
#   bidtree run tree.yaml       clear the market over real processes
#   bidtree solve tree.yaml     the same problem in one piece, for comparison
#
# Power is in kW (positive when consumed), energy in kWh, and prices are per kWh.
version: 1
currency: EUR # only a label

horizon:
  start: 2026-01-15T12:00 # times without an offset are in the time zone below
  timezone: Europe/Berlin
  hours: 24
  step_minutes: 60

market:
  method: nested # or paper, the published method, which cannot keep limits
  gap: 1e-4 # stop once the plan is proven to be this close to the optimum

supply:
  sources:
    - name: grid
      # A series is one number, a list with a value for each slot, or, as here,
      # the value that holds from each local time on.
      price_per_kwh: {"00:00": 0.08, "06:00": 0.16, "10:00": 0.12, "17:00": 0.22, "21:00": 0.13}
      quadratic_cost: 0.002 # makes the price rise with the load
    - {name: export, price_per_kwh: 0.05, min_kw: -20, max_kw: 0} # takes what is left over

tree:
  name: central
  children: # a node with children is a feeder; nest them as deep as you like
    - name: elm-street
      # import_limit_kw: 12 # remove the first # to protect the transformer
      # pack: true # hosts the homes inside this process, for large trees
      children:
        - name: elm-1 # a node with devices is a home
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 18, arrive: "18:00", depart: "07:00"}
            - type: water_heater
              volume_l: 200
              max_kw: 3
              draw_l_per_h: {"07:00": 60, "08:00": 0, "19:00": 40, "21:00": 0}
              # Saving money keeps a tank lukewarm, which suits legionella. So it must get hot once
              # a week, counted from the start. With `last_days_ago: 6`, `bidtree run` plans that
              # for this day; `bidtree solve` then needs `quadratic_cost: 0`.
              hygiene: {temperature_c: 60, every_days: 7}
            - {type: load, kw: 0.4}
        - name: elm-2
          devices:
            - {type: ev, max_kw: 11, energy_kwh: 25, arrive: "17:30", depart: "06:30"}
            - {type: pv, available_kw: {"09:00": 1, "11:00": 2.5, "14:00": 1, "16:00": 0}}
            - {type: battery, capacity_kwh: 10, max_kw: 4}
            - {type: load, kw: {"06:00": 0.5, "17:00": 1.2, "23:00": 0.3}}
        - name: elm-3
          devices:
            - type: heat_pump
              max_kw: 3
              loss_kw_per_c: 0.18
              capacity_kwh_per_c: 8
              outdoor_c: {"09:00": 4, "18:00": -1}
            - {type: load, kw: 0.5}
