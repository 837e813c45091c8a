# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: EUR
horizon:
  start: "2025-01-15T18:00:00+00:00"
  timezone: UTC
  hours: 4
  step_minutes: 60
market:
  method: paper
  gap: 1.0e-06
  max_rounds: 300
  penalty_per_kwh: 10.0
  round_timeout_s: 60.0
  seed: 0
supply:
  sources:
  - price_per_kwh: [0.5, 0.1, 0.2, 0.3]
    quadratic_cost: 0.025
node:
  name: central
  pack: false
  address: "127.43.1.1:7710"
  public_key: e037443aa3f5ba1d5b623da1996e0ce57bc4048439443a4c8a720b92326cd44f
children:
- name: street
  pack: false
  public_key: "032b45abb39854a70c9e48d1c79e90b0fb3bf4cd8824f946f3afb82234a2f245"
