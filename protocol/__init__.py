"""What crosses a link."""
