# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: NOK
horizon:
  start: "2025-01-15T18:00:00+01:00"
  timezone: Europe/Oslo
  hours: 8
  step_minutes: 60
schedule:
  every_minutes: 60
market:
  method: nested
  gap: 0.0001
  max_rounds: 300
  penalty_per_kwh: 10.0
  round_timeout_s: 60.0
  seed: 0
supply:
  sources:
  - price_per_kwh:
      file: data/series-1.csv
      column: value
      decimal: point
      fill_gaps: false
    quadratic_cost: 0.002
    min_kw: -20.0
node:
  name: central
  pack: false
  address: "127.43.3.1:7710"
  public_key: "9e08a468b2d48653eb96688e31e899f661999e3bf42777b748caf3413812e16c"
children:
- name: street
  pack: false
  public_key: "0edb39028415e89caf90ee96b22ad7ef77dc96801c9e8923734886212950e13c"
