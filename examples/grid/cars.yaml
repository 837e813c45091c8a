# How many cars can Mill Lane take, with and without coordination?
version: 1
tree: street.yaml
repeats: 1
grid:
  cars: [0, 2, 4, 6, 8, 12, 24, 36, 48, 60, 72]
