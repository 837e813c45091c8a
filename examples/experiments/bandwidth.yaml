# The paper's claim: the traffic on a link does not grow with the number of homes below it.
version: 1
tree: ../paper.yaml
repeats: 1 # the sizes are the same in every run
fixed:
  depth: 3 # 2 feeders, with 4 below them that share the homes
  fan_out: 2
  pack: true # the lowest feeders host their homes, so 7 processes are enough
  round_timeout_s: 60
grid:
  method: [paper, nested]
  homes: [8, 80, 800]
