version: 1
tree: paper.yaml
repeats: 2
seed: 5
fixed:
  gap: 1e-3
  max_rounds: 100
  penalty_per_kwh: 8
  round_timeout_s: 30
  deadline_s: null
  supply.sources.1.max_kw: 50
  homes: 4
  depth: 2
  fan_out: 2
  pack: true
  link: lan
  delay_ms: 2
  jitter_ms: 1
  loss: 0
  bandwidth_kbps: 20000
  nodes.elm-1.devices.ev.max_kw: 3
grid:
  method: [paper, nested]
