"""What is wrong with a node as a whole, in sentences for `status`, its log and its broker."""

from collections.abc import Iterator, Mapping
from datetime import datetime, tzinfo

from bidtree.agents.operation.cap_links import CapLinks
from bidtree.agents.operation.clocks import lead_in_words
from bidtree.agents.operation.mqtt import NOT_REACHED
from bidtree.agents.runtime.agent import Agent
from bidtree.agents.runtime.root_agent import RootAgent

KINDS = ("broker", "clearing", "clock", "input", "storage", "journal")
_MAY_BE_LOST = "Cars' needs and limits from outside may be lost; send them again."

Problems = dict[str, str]
"""By kind."""


def of_any_node(agent: Agent) -> Iterator[tuple[str, str]]:
    journal, is_root = agent.environment.journal, isinstance(agent, RootAgent)
    if cause := journal.write_problem:
        effect = "It works from memory" + " and stays out of the market" * (not is_root)
        yield "storage", f"The journal cannot be written ({cause}). {effect}."
    if cause := journal.damage:
        yield "journal", f"The journal was damaged ({cause}). {_MAY_BE_LOST}"
    if is_root and journal.latest_status() == "degraded":
        yield "clearing", "The last clearing was degraded: nodes were silent."


def of_clocks(agent: Agent, links: CapLinks, sits_out: bool) -> Iterator[tuple[str, str]]:
    sentences = []
    if links.uplink and (lead_s := links.uplink.lead_s):
        effect = ", so it stays out of the market" * sits_out
        sentences.append(f"Its clock is {lead_in_words(lead_s)} its parent's{effect}.")
    if leads_s := {
        name: s for name, s in links.leads_s().items() if s and agent.roll_call.hears(name)
    }:
        (name, lead_s), others = next(iter(leads_s.items())), len(leads_s) - 1
        more = f", and differs from {others} more of its children's" * bool(others)
        sentences.append(f"Its clock is {lead_in_words(lead_s)} that of {name}{more}.")
    if sentences:
        yield "clock", " ".join([*sentences, "Either clock may be the wrong one."])


def of_brokers(states: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """From the state of each node's link to its broker."""
    if down := [name for name, state in states.items() if state not in ("connected", NOT_REACHED)]:
        more = f" and {len(down) - 1} more" * (len(down) > 1)
        effect = "so no readings come and no setpoints go"
        yield "broker", f"The broker of {down[0]}{more} {states[down[0]]}, {effect}."


def overdue(due_s: float, zone: tzinfo | None) -> str:
    due = datetime.fromtimestamp(due_s, zone)
    return f"No new plan has come, though one was due at {due:%Y-%m-%d %H:%M}."
