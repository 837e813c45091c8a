"""On a release's path, this lets `pin` watch and stop its processes without knowing their code."""

import json
import os
import signal
import sys
import time
from pathlib import Path

if clock_file := os.environ.get("WALL_CLOCK_FILE"):
    time.time = lambda: float(Path(clock_file).read_text())

if frames_file := os.environ.get("FRAMES_FILE"):
    import zmq

    def send(socket, frame, *options, send=zmq.Socket.send, **named):
        if socket.type in (zmq.XPUB, zmq.PUSH):
            with Path(frames_file).open("a") as file:
                file.write(f"{bytes(frame).hex()}\n")
        return send(socket, frame, *options, **named)

    zmq.Socket.send = send

if last_round := os.environ.get("LAST_ROUND"):

    class Log:
        """The root logs a round when all have bid, and before it sends the next prices."""

        def __getattr__(self, name):
            return getattr(sys.__stdout__, name)

        def write(self, text):
            sys.__stdout__.write(text)
            entry = json.loads(text) if text.startswith("{") else {}
            if (entry.get("event"), entry.get("round")) == ("round", int(last_round)):
                sys.__stdout__.flush()
                os.kill(os.getpid(), signal.SIGKILL)

    sys.stdout = Log()
