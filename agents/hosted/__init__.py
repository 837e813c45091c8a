"""The tuned path for a process that hosts many homes: the same method, compiled, over arrays."""
