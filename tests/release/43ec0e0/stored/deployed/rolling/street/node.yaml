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
  penalty_per_kwh: 10.0
parent:
  name: central
  address: "127.43.3.1:7710"
  public_key: "9e08a468b2d48653eb96688e31e899f661999e3bf42777b748caf3413812e16c"
node:
  name: street
  import_limit_kw: 11.0
  pack: false
  address: "127.43.3.1:7712"
  public_key: "0edb39028415e89caf90ee96b22ad7ef77dc96801c9e8923734886212950e13c"
children:
- name: "\xC6r\xF8 1"
  pack: false
  public_key: "204c4cbebc5e0964573ad255e7ed3c35bf55a7be75f828e275d30ebac04d6e5f"
