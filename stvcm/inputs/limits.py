"""Refuse work that is too large before it starts: by a stated limit, or by the memory there is."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from stvcm.errors import DataError
from stvcm.runtime import MOST_DRAWS

# Each is far above real use, and docs/data.md states it.
LIMITS = {"draws": MOST_DRAWS, "knots": 10_000, "areas": 20_000, "groups": 5_000}
LIMITS |= {"areas on its map": 200_000}  # of stvcm.fit, whose fields are sparse
LIMITS |= {"focal points": 1_000_000, "replicates": 100_000}  # of local models: each is a fit

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def check_count(count: int, kind: str, what: str, remedy: str) -> None:
    """Refuse more draws, knots, areas or groups than `LIMITS` allows; `what` asks for them.

    >>> check_count(10**9, "draws", "n_sim=", "Use fewer.")
    Traceback (most recent call last):
    stvcm.errors.DataError: n_sim= has 1,000,000,000 draws, and the limit is 10,000,000. Use fewer.
    """
    if count > LIMITS[kind]:
        raise DataError(f"{what} has {count:,} {kind}, and the limit is {LIMITS[kind]:,}. {remedy}")


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this process can have; `what` names the work.

    >>> check_memory(8 * 4000 * 100, "Keeping 4,000 draws of 100 areas", "Lower draws=.")
    """
    available = machine_memory()
    if needed > available:
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )


def machine_memory() -> float:
    """The bytes that this process can have: the machine's, a container's or a ulimit's.

    What other programs hold at the moment is not taken off, since the system can page it out and
    the same call should not pass one minute and fail the next.
    """
    return float(min(psutil.virtual_memory().total, *_cgroup_limits(), _room_under_ulimits()))


def _cgroup_limits() -> Iterator[int]:
    """The limits on this process's control groups and all above them, as Docker and Slurm set."""
    own = {"": "/", "memory": "/"}  # version 2 names no controller, and version 1 has a folder
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(own[controller].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such group, or "max"
                yield int((_CGROUP_ROOT / controller / folder / name).read_text())


def _room_under_ulimits() -> float:
    """What `ulimit -v` and `-d` leave. They count libraries and threads' stacks too."""
    if sys.platform != "linux":  # Windows has no such limits, and macOS does not enforce them
        return float("inf")
    import resource

    used = psutil.Process().memory_info()
    limits = [
        (resource.getrlimit(resource.RLIMIT_AS)[0], used.vms),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], used.data),
    ]
    rooms = [max(limit - taken, 0) for limit, taken in limits if limit != resource.RLIM_INFINITY]
    return min(rooms, default=float("inf"))
