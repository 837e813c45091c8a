"""Many homes in one process."""
