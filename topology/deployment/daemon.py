"""`bidtree node`: one bundle, run until it is stopped."""

import errno
import os
import secrets
import sys
import time
from contextlib import ExitStack, closing, suppress
from io import TextIOBase
from pathlib import Path
from typing import TYPE_CHECKING, TextIO, cast

from bidtree.agents.own_limit import within_own_limits
from bidtree.agents.runtime.agent import Agent, Environment
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.journal_file import NewerJournalError
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.runtime.service import Service, codec_for
from bidtree.protocol.child_end import ChildEnd, Uplink
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import listening_address, parse_address
from bidtree.protocol.tally import Tally
from bidtree.topology.deployment.bundle import Bundle
from bidtree.topology.deployment.key_files import SECRET_FILE, read_key
from bidtree.topology.deployment.lasting_journal import LastingJournal
from bidtree.topology.deployment.status import JOURNAL_FILE, snapshot
from bidtree.topology.deployment.status_socket import Snapshot, serving_status
from bidtree.topology.errors import RunError, mistake
from bidtree.topology.launch.logs import json_log
from bidtree.topology.results.folders import locked

if TYPE_CHECKING:
    from bidtree.topology.deployment.operation import Operation

# Anything else is a mistake in the folder's name or owner.
_DISK_TROUBLE = (errno.EDQUOT, errno.EIO, errno.ENOSPC, errno.EROFS)


def serve(bundle: Bundle, state: Path, metrics: tuple[str, int] | None = None) -> None:
    node, codec, keys = bundle.node, codec_for(bundle.node.horizon), _keys(bundle)
    tally = Tally(json_log(cast(TextIO, _Output()), node.name), time.monotonic)
    if not os.access(__file__, os.W_OK):  # as under the unit, where each start would compile anew
        os.environ.setdefault("NUMBA_CACHE_DIR", str(state / "compiled"))
    with ExitStack() as stack:
        try:
            _claim(state, stack)
            journal = stack.enter_context(closing(_journal(bundle, state, tally)))
            service = stack.enter_context(closing(Service(tally)))
            if node.linked_children:
                children = {child.name: child.public_key for child in node.linked_children}
                assert node.address is not None
                address = listening_address(node.address, node.listen)
                service.below = ParentEnd(address, children, codec, tally, keys)
            if parent := bundle.parent:
                uplink = Uplink(parse_address(parent.address), keys, parent.public_key)
                service.above = ChildEnd(node.name, uplink, codec, tally, time.monotonic)
            environment = service.environment(journal, settled=lambda _: None)
            operation = _operation(bundle, environment, stack)
            agent = _agent(bundle, operation.environment if operation else environment)

            def take() -> Snapshot:
                return snapshot(agent) | (operation.status if operation else {})

            stack.enter_context(serving_status(state, take))
            if metrics:
                from bidtree.topology.deployment.metrics import serving_metrics

                stack.enter_context(serving_metrics(*metrics, take))
        except BlockingIOError:
            raise RunError(f"another process is already running this node, with {state}") from None
        except OSError as error:
            raise RunError(str(error)) from None
        if operation:  # so that `status` is whole as soon as the log says so
            operation.advance(agent)
            operation.report()
        tally.log.info("started", pid=os.getpid(), state=str(state))
        while operation:
            journal.mend()
            within_s = operation.advance(agent)
            operation.report()
            service.turn(agent, operation.readers, within_s)
        while True:
            journal.mend()
            if isinstance(agent, RootAgent) and agent.wants_clearing:
                # After a restart without a real-time clock, the journal is ahead of the time.
                session = max(time.time_ns() // 1_000_000, journal.latest_session() + 1)
                agent.clear(session, within_s=bundle.market.round_timeout_s)
            service.turn(agent, {})


def _operation(bundle: Bundle, environment: Environment, stack: ExitStack) -> "Operation | None":
    if bundle.timetable is None:
        return None
    from bidtree.topology.deployment.box import Box
    from bidtree.topology.deployment.operation import Operation

    return stack.enter_context(closing(Operation(bundle, bundle.timetable, environment, Box())))


def _agent(bundle: Bundle, environment: Environment) -> Agent:
    # Under a timetable, the node is made anew for each clearing.
    node = bundle.node if bundle.timetable else within_own_limits(bundle.node, bundle.market)
    if bundle.supply:
        return RootAgent(node, bundle.market, bundle.supply, environment, on_round=lambda _: None)
    return ChildAgent(node, bundle.market, environment, serial=secrets.randbits(32))


def _keys(bundle: Bundle) -> KeyPair:
    path, secret = bundle.folder / SECRET_FILE, read_key(bundle.folder, SECRET_FILE)
    if secret is None:
        message = "missing: copy it here, or make a pair with `bidtree keygen` and deploy again"
        raise mistake(message, path)
    keys = KeyPair(secret)
    if keys.public != bundle.node.public_key:
        message = f"not the key of this bundle; deploy again with `public_key: {keys.public}`"
        raise mistake(message, path)
    return keys


def _claim(state: Path, stack: ExitStack) -> None:
    try:
        state.mkdir(parents=True, exist_ok=True, mode=0o750)
        stack.enter_context(locked(state, wait=False))
    except BlockingIOError:
        raise
    except OSError as error:
        if error.errno not in _DISK_TROUBLE:
            message = f"cannot be the state folder: {error.strerror}; choose one with --state"
            raise mistake(message, state) from None


def _journal(bundle: Bundle, state: Path, tally: Tally) -> LastingJournal:
    codec, path = codec_for(bundle.node.horizon), state / JOURNAL_FILE
    try:
        return LastingJournal(path, codec, bundle.configuration, tally, time.monotonic)
    except NewerJournalError as error:
        raise RunError(str(error)) from None


class _Output(TextIOBase):
    """The log may be a file on the disk that is full. Its lines are lost then, but not the node."""

    def write(self, text: str, /) -> int:
        data = text.encode()
        with suppress(OSError):
            while data:
                data = data[os.write(sys.stdout.fileno(), data) :]
        return len(text)
