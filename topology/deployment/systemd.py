"""The systemd unit that runs one bundle."""

from bidtree.agents.node import Node
from bidtree.topology.deployment.bundle import STATE_ROOT
from bidtree.topology.launch.open_files import files_needed

_BASE_MB, _COMPILER_MB, _MB_PER_HOME_SLOT = 128, 300, 1e-4
# A master's matrices and factors for one member, per slot squared, with room to spare.
_MB_PER_MEMBER_SLOT2 = 4e-4
# Under a timetable, the process that reads the input files runs beside the node.
_READER_MB = 200
# scipy and power-grid-model, and a master with a row for each of many limits in each slot.
_GRID_MB, _GRID_MB_PER_SLOT2 = 80, 0.02
_LEAST_OPEN_FILES = 8192


_TIME_WAIT = """\
# After boot, the node waits up to a minute for the clock to be synchronised, then starts anyway.
# Do not order it after time-sync.target, which waits either not at all or for ever.
After=time-set.target
"""


def unit_name(stem: str) -> str:
    return f"bidtree-{stem}.service"


def memory_cap_mb(node: Node, rolls: bool = False) -> int:
    """In steps of a power of two, so that adding a home seldom changes the unit."""
    members = sum(len(each.children) + len(each.devices) for each in node.own_part().walk())
    wanted_mb = _BASE_MB * 0.75 + members * (0.5 + _MB_PER_MEMBER_SLOT2 * node.horizon.slots**2)
    if node.hosted_homes > 1:
        wanted_mb += _COMPILER_MB + node.hosted_homes * node.horizon.slots * _MB_PER_HOME_SLOT
    if any(each.grid for each in node.own_part().walk()):
        wanted_mb += _GRID_MB + _GRID_MB_PER_SLOT2 * node.horizon.slots**2
    wanted_mb += _READER_MB * rolls
    return max(1 << int(wanted_mb).bit_length(), _BASE_MB)


def open_files_cap(node: Node) -> int:
    """With room for links that are being replaced, in steps of a power of two."""
    return max(1 << (2 * files_needed(node)).bit_length(), _LEAST_OPEN_FILES)


def unit_text(stem: str, node: Node, rolls: bool = False) -> str:
    return f"""\
# Written by `bidtree deploy`. Change it with `systemctl edit`, which a new bundle leaves alone.
[Unit]
Description=bidtree node {stem}
Wants=network-online.target
After=network-online.target
{_TIME_WAIT * rolls}StartLimitIntervalSec=0

[Service]
Environment=PATH=/opt/bidtree/bin:/usr/local/bin:/usr/bin
ExecStart=/usr/bin/env bidtree node /etc/bidtree/{stem} --state {STATE_ROOT / stem}
Restart=always
RestartSec=2
User=bidtree
Group=bidtree
StateDirectory=bidtree/{stem}
StateDirectoryMode=0750
UMask=0027
MemoryMax={memory_cap_mb(node, rolls)}M
TasksMax=64
LimitNOFILE={open_files_cap(node)}

NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=yes
ProtectProc=invisible
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
PrivateDevices=yes
PrivateTmp=yes
LockPersonality=yes
RemoveIPC=yes
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
# ZeroMQ lists the network interfaces over netlink before it binds.
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
"""
