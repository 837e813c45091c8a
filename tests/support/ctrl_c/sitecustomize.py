"""Presses Ctrl-C at the moment that `CTRL_C_AT` names: an audit event and its first argument."""

import os
import signal
import sys

wanted, _, subject = os.environ.pop("CTRL_C_AT", "").partition(" ")
pressed = []


class Finaliser:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def press(event, arguments):
    if event != wanted or pressed or not str(arguments[0]).endswith(subject):
        return
    pressed.append(event)
    if os.environ.get("CTRL_C_IN_FINALISER"):
        Finaliser()
    else:
        signal.raise_signal(signal.SIGINT)


if wanted:
    sys.addaudithook(press)
