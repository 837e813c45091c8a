# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: EUR
horizon:
  start: "2025-01-15T18:00:00+00:00"
  timezone: UTC
  hours: 4
  step_minutes: 60
market:
  penalty_per_kwh: 10.0
parent:
  name: street
  address: "127.43.1.1:7712"
  public_key: "032b45abb39854a70c9e48d1c79e90b0fb3bf4cd8824f946f3afb82234a2f245"
node:
  name: elm-1
  pack: false
  public_key: eda68ba29cf34a7b70fcdab909164b4ae7b0fc10bc03f1af9c0ef5004a1f5c7d
  devices:
  - type: ev
    name: ev
    max_kw: [4.0, 4.0, 4.0, 4.0]
    energy_kwh: 6.0
    min_kw: 0.0
