# Written by `bidtree deploy`. Change the tree file and deploy again.
bundle: 1
currency: EUR
horizon:
  start: "2025-01-15T18:00:00+01:00"
  timezone: Europe/Oslo
  hours: 4
  step_minutes: 60
market:
  penalty_per_kwh: 10.0
parent:
  name: street
  address: "127.43.2.1:7712"
  public_key: d4370717ddb774095a07c1b50444b30bdf6a120e247007329c0174ced74ca47d
node:
  name: flats
  pack: true
  public_key: "9fbbc15df71a1fabcbf5df3742dd1c81a8280f728ff0270bed957ad51ec52820"
  children:
  - name: flat-1
    pack: false
    devices:
    - type: ev
      name: ev
      max_kw: [2.0, 2.0, 2.0, 2.0]
      energy_kwh: 3.0
      min_kw: 0.0
  - name: flat-2
    pack: false
    devices:
    - type: battery
      name: battery
      capacity_kwh: 2.0
      max_kw: 1.0
      min_kwh: 0.0
      efficiency: 0.95
      wear_cost_per_kwh: 0.0
      end_cost_per_kwh: 0.5
