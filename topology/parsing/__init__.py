"""Text, numbers and times as people write them, in tree files and data files alike."""
