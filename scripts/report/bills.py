"""What each home pays, with and without coordination."""

from collections.abc import Mapping, Sequence

from bidtree.agents.settings.words import plural
from bidtree.scripts.report.markup import Html, figure, join, note, section, table
from bidtree.scripts.report.view import PlanView

MOST_BILLS = 200

MEANING = (
    "A bill is a home's load at the supply's marginal price, plus its own tariff, plus its share "
    "of any tariff above it. The prices of limits only steer, and are not in it."
)


def bills(plan: PlanView) -> Html:
    rows = {
        name if node.role == "home" else f"{name} ({plural(node.homes, 'home')})": (
            node.uncoordinated_bill,
            node.bill,
            None if node.uncoordinated_bill is None else node.uncoordinated_bill - node.bill,
        )
        for name, node in plan.nodes.items()
        if node.role in ("home", "fleet") and node.bill is not None
    }
    headings = [f"{each} ({plan.currency})" for each in ("Uncoordinated", "Planned", "Saved")]
    return bills_section(headings, rows, "result.json") if rows else join()


def bills_section(
    headings: Sequence[str], rows: Mapping[str, Sequence[float | None]], file: str
) -> Html:
    cells = [[name, *map(figure, own)] for name, own in list(rows.items())[:MOST_BILLS]]
    more = f" These are the first {MOST_BILLS}; {file} has all." * (len(rows) > MOST_BILLS)
    return section("bills", "Bills", note(MEANING + more), table([["Home", *headings], *cells]))
