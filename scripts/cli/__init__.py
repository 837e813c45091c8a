"""The `bidtree` command, and what it prints."""

try:
    from bidtree.scripts.cli.interrupts import CleanInterrupts

    with CleanInterrupts():
        from bidtree.scripts.cli.commands import main
except KeyboardInterrupt:
    raise SystemExit(130) from None

__all__ = ["main"]
