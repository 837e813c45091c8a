# How many cars can Mill Lane take, with and without coordination?
version: 1
tree: street.yaml
repeats: 1
grid:
  cars: [0, 8, 9, 24, 36, 44, 45]
