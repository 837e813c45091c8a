"""What a deployed node knows: asked of the running process, and read from its journal."""

import os
from math import isfinite
from pathlib import Path

from bidtree.agents.runtime.agent import Agent
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.journal import latest_plan
from bidtree.agents.runtime.journal_file import DamagedJournalError, JournalError
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.topology.deployment.bundle import Bundle
from bidtree.topology.deployment.problems import Problems, of_any_node
from bidtree.topology.deployment.status_socket import Snapshot, ask
from bidtree.topology.errors import RunError

STATUS_FORMAT = 1
JOURNAL_FILE = "journal.db"


def snapshot(agent: Agent) -> Snapshot:
    """Called from other threads, so it only reads, and walks nothing that changes size."""
    now_s, roll_call = agent.environment.clock(), agent.roll_call
    step = agent.step if isinstance(agent, ChildAgent) else roll_call.step

    def ago_s(time_s: float) -> float | None:
        return round(now_s - time_s, 1) if isfinite(time_s) else None

    live: Snapshot = {
        "pid": os.getpid(),
        "session": step.session,
        "round": step.round,
        "phase": "awarded" if step.award else "clearing" if step.session else "waiting",
        "children": {
            name: {
                "state": roll_call.state(name),
                "heard_s_ago": ago_s(child.heard_s),
                "missing_below": child.hello.missing if child.hello else 0,
            }
            for name, child in roll_call.children.items()
        },
        "dropped": dict(agent.environment.tally.dropped),
        "problems": dict(of_any_node(agent)),
    }
    journal = agent.environment.journal
    if journal.write_problem and (confirmed := journal.confirmed()):
        live["plan"] = confirmed.plan
    if isinstance(agent, ChildAgent):
        state = (
            "connected"
            if agent.connected
            else "silent"
            if isfinite(agent.heard_s)
            else "never seen"
        )
        live["parent"] = {"state": state, "heard_s_ago": ago_s(agent.heard_s)}
    if isinstance(agent, RootAgent) and agent.outcome and agent.outcome.history:
        latest = agent.outcome.history[-1]
        live |= {"objective": latest.objective, "relative_gap": latest.relative_gap}
    return live


def read_status(bundle: Bundle, state: Path) -> Snapshot:
    live, plan, found = None, None, Problems()
    try:
        try:
            live = ask(state, bundle.folder)
            process = "running" if live else "stopped"
        except (TimeoutError, BlockingIOError):
            process = "not answering"
        # A node that works from memory knows better than its file.
        plan = (live and live.pop("plan", None)) or latest_plan(state / JOURNAL_FILE)
    except DamagedJournalError as error:
        found["journal"] = f"The journal is damaged ({error.cause}); a start sets it aside."
    except (OSError, JournalError) as error:
        if not (live and isinstance(error, JournalError)):
            hint = " (sudo may help)" * (os.geteuid() != 0)
            raise RunError(f"cannot read {state}{hint}: {error}") from None
    node = bundle.node
    return {
        "format": STATUS_FORMAT,
        "node": node.name,
        "role": "feeder" if node.role == "fleet" else node.role,
        "currency": bundle.currency,
        "process": process,
        "problems": found | (live or {}).get("problems", {}),
        "live": live,
        "plan": plan,
    }
