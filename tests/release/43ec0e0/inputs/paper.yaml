# Under `paper`, every bid of these nodes is exact arithmetic, and so the same on any processor.
# The optimum draws 0, 5, 3 and 1 kW, at a marginal cost of 0.35, and costs 2.275.
horizon: {start: 2025-01-15T18:00, hours: 4}
market: {method: paper, gap: 1e-6, round_timeout_s: 60}
supply:
  sources: [{price_per_kwh: [0.5, 0.1, 0.2, 0.3], quadratic_cost: 0.025}]
tree:
  name: central
  address: 127.43.1.1:7710
  children:
    - name: street
      address: 127.43.1.1:7712
      children:
        - {name: elm-1, devices: [{type: ev, max_kw: 4, energy_kwh: 6}]}
        - {name: elm-2, devices: [{type: ev, max_kw: 2, energy_kwh: 3}]}
