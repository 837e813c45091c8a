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
  name: central
  address: "127.43.1.1:7710"
  public_key: e037443aa3f5ba1d5b623da1996e0ce57bc4048439443a4c8a720b92326cd44f
node:
  name: gone
  pack: false
  public_key: "403790012b9049d84f0b81a6b4c54d2b53ab31c9c99fe06f5cc0e2f09540d535"
  devices:
  - type: load
    name: load
    kw: [1.0, 1.0, 1.0, 1.0]
