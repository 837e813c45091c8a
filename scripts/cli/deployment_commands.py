"""The commands for nodes on hosts of their own."""

import json
import os
import signal
import sys
from importlib import import_module
from pathlib import Path

import click

from bidtree.scripts.cli.interrupts import INTERRUPTED
from bidtree.scripts.cli.options import PATH, tree_argument
from bidtree.topology import ONE_THREAD

_bundle_argument = click.argument("bundle_path", metavar="BUNDLE", type=PATH)
_state_option = click.option(
    "--state",
    type=PATH,
    metavar="DIR",
    help="The journal's folder. Default: /var/lib/bidtree/NAME if it exists, else BUNDLE/state.",
)


@click.command()
@tree_argument
@click.option("--out", type=PATH, metavar="DIR", default="bundles", show_default=True)
def deploy(tree_file: Path, out: Path) -> None:
    """Write a bundle for each node: its configuration, keys and systemd unit."""
    from bidtree.topology.deployment.deploy import deploy
    from bidtree.topology.treefile.loader import load_to_deploy, with_market

    tree = with_market(load_to_deploy(tree_file))
    bundles = deploy(tree, out, str(tree_file))
    unpinned = "horizon has no start, so deploying on another day changes every bundle."
    for warning in (*tree.warnings, *[unpinned] * (not tree.start_given)):
        click.echo(f"warning: {warning}")
    if any(any(bundle.folder.glob("data/series-*.csv")) for bundle in bundles):
        click.echo(
            "note: files with relative paths are copied; an absolute path is read on the box."
        )
    for bundle in bundles:
        notes = "" if bundle.has_secret else "  (its secret key is on the box)"
        if bundle.state == "revoked":
            notes = "  (not in the tree: shut out once its parent runs its new bundle)"
        click.echo(f"{bundle.state:10} {bundle.folder}{notes}")
    if any(bundle.state in ("new", "changed") for bundle in bundles):
        click.echo(
            "Copy each new or changed bundle to its box, and (re)start `bidtree node BUNDLE`."
        )


@click.command()
@click.argument("folder", metavar="BUNDLE", type=PATH)
def keygen(folder: Path) -> None:
    """Make a key pair in a folder on the box, and print the public key to hand over."""
    from bidtree.topology.deployment.key_files import SECRET_FILE, keygen

    if (folder / SECRET_FILE).exists():
        note = "If `deploy` made it, whoever ran that has the secret: delete it to make your own."
        click.echo(f"Kept the pair that is in {folder}. {note}", err=True)
    click.echo(keygen(folder))


def _host_and_port(
    _: click.Context, __: click.Parameter, text: str | None
) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _colon, port = text.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise click.BadParameter("expected a port, or host:port")
    return host.strip("[]") or "127.0.0.1", int(port)


@click.command()
@_bundle_argument
@_state_option
@click.option(
    "--metrics",
    metavar="[HOST:]PORT",
    envvar="BIDTREE_METRICS",
    callback=_host_and_port,
    help="Serve Prometheus metrics, on loopback unless a host is given.",
)
def node(bundle_path: Path, state: Path | None, metrics: tuple[str, int] | None) -> None:
    """Run one deployed node until it is stopped. It logs JSON lines to standard output."""
    os.environ.update(ONE_THREAD)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    _import_structlog_alone()
    from bidtree.topology.deployment.bundle import load_bundle
    from bidtree.topology.deployment.daemon import serve
    from bidtree.topology.deployment.time_sync import wait_for_time
    from bidtree.topology.launch.logs import json_log
    from bidtree.topology.launch.open_files import allow_files_of

    bundle = load_bundle(bundle_path)
    allow_files_of(bundle.node)
    signal.signal(signal.SIGINT, lambda *_: sys.exit(INTERRUPTED))
    if bundle.timetable:
        wait_for_time(json_log(sys.stdout, bundle.node.name).warning)
    serve(bundle, bundle.state_folder(state), metrics)


def _import_structlog_alone() -> None:
    """It would load `rich` wherever that is installed: 5 MB, for colours that JSON lacks."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        import_module("structlog")
        del sys.modules["rich"]


@click.command()
@_bundle_argument
@_state_option
@click.option("--json", "as_json", is_flag=True, help="For programs.")
@click.option("--check", is_flag=True, help="Exit with 1 unless it runs and has no problem.")
def status(bundle_path: Path, state: Path | None, as_json: bool, check: bool) -> None:
    """Show a node's current plan, and who below it is connected, late or silent."""
    from bidtree.scripts.cli.status_text import status_text
    from bidtree.topology.deployment.bundle_file import read_bundle
    from bidtree.topology.deployment.status import read_status

    bundle = read_bundle(bundle_path)
    found = read_status(bundle, bundle.state_folder(state))
    click.echo(json.dumps(found) if as_json else status_text(found))
    if check and (found["process"] != "running" or found["problems"]):
        sys.exit(1)


COMMANDS = (deploy, keygen, node, status)
