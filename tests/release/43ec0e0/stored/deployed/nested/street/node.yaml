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
  name: central
  address: "127.43.2.1:7710"
  public_key: fd77b85a3124b40e2c1261b76a764e762ba25e433065e5de39de9fc9d8534c2c
node:
  name: street
  import_limit_kw: [5.0, 5.0, 5.0, 5.0]
  pack: false
  address: "127.43.2.1:7712"
  listen: "127.43.2.1"
  public_key: d4370717ddb774095a07c1b50444b30bdf6a120e247007329c0174ced74ca47d
children:
- name: elm-1
  pack: false
  fallback_kw: [1.5, 1.5, 1.5, 1.5]
  public_key: "786ba529047fbef3eedfd5be3205135c7db9a37deb36ad9ad18e6ef80c7a5d65"
- name: flats
  pack: false
  public_key: "9fbbc15df71a1fabcbf5df3742dd1c81a8280f728ff0270bed957ad51ec52820"
