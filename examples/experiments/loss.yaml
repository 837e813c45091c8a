# What do lost messages cost? Each is repeated after about a round trip.
version: 1
tree: ../paper.yaml
repeats: 5
fixed:
  method: nested
  delay_ms: 10
grid:
  loss: [0, 0.02, 0.05, 0.1, 0.2]
