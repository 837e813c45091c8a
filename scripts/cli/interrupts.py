"""Ctrl-C as one line and status 130, whenever it comes."""

import signal
import sys
from types import FrameType

INTERRUPTED = 130


class CleanInterrupts:
    """Turns Ctrl-C into an exit. One that comes during an import waits for the import's end.

    Raised inside an import, it may be swallowed, printed, or changed into another error.
    """

    def __enter__(self) -> None:
        self._caller, self._waiting = sys._getframe(1), False
        self._usual_hook = sys.unraisablehook
        self._handling = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        try:
            if self._handling:
                signal.signal(signal.SIGINT, lambda _, frame: self._interrupt(frame))
                sys.unraisablehook = self._unraisable
        except ValueError:  # only the main thread is ever interrupted
            self._handling = False

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if self._handling:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            sys.unraisablehook = self._usual_hook
        if isinstance(error, KeyboardInterrupt):
            print("Interrupted; nothing new was written.", file=sys.stderr)
            sys.exit(INTERRUPTED)

    def _unraisable(self, lost: "sys.UnraisableHookArgs") -> None:
        """One that a finaliser or a callback from C has swallowed comes again at the next call."""

        def again(frame: FrameType, event: str, _: object) -> None:
            if event == "call":
                sys.setprofile(None)
                self._interrupt(frame)

        if lost.exc_type is KeyboardInterrupt:
            sys.setprofile(again)
        else:
            self._usual_hook(lost)

    def _interrupt(self, frame: FrameType | None) -> None:
        outermost = None
        while frame and frame is not self._caller:
            if frame.f_code.co_filename.startswith("<frozen importlib"):
                outermost = frame
            frame = frame.f_back
        # A second Ctrl-C does not wait, in case the import hangs.
        if outermost is None or self._waiting:
            raise KeyboardInterrupt
        self._waiting = True
        outermost.f_trace, outermost.f_trace_lines = _interrupt_at_return, False
        sys.settrace(lambda *_: None)  # without one, no frame is traced


def _interrupt_at_return(_: FrameType, event: str, __: object) -> None:
    if event == "return":
        raise KeyboardInterrupt
