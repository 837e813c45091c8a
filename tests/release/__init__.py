"""What earlier releases stored and offered, which must keep working. See README.md."""
