# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: EUR
horizon:
  start: "2025-01-15T18:00:00+01:00"
  timezone: Europe/Oslo
  hours: 4
  step_minutes: 60
market:
  method: nested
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
  address: "127.43.2.1:7710"
  public_key: fd77b85a3124b40e2c1261b76a764e762ba25e433065e5de39de9fc9d8534c2c
children:
- name: street
  pack: false
  public_key: d4370717ddb774095a07c1b50444b30bdf6a120e247007329c0174ced74ca47d
