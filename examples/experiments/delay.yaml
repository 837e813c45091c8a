# How long does each method take to clear as the links get slower?
version: 1
tree: ../paper.yaml
repeats: 3
grid:
  method: [paper, nested]
  delay_ms: [0, 10, 25, 50] # one way, on both levels
