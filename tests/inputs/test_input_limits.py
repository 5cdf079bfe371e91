"""The memory that is really available, and the stated limits."""

import inspect
import sys
from types import SimpleNamespace

import psutil
import pytest

from stvcm.errors import DataError, interval_level
from stvcm.inputs import limits


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A machine of 64 GB, whose control groups are the files given."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64e9))
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_room_under_ulimits", lambda: float("inf"))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64e9),  # Windows and macOS
        ({"own": "0::/", "memory.max": "max"}, 64e9),
        ({"own": "0::/", "memory.max": 2 * 10**9}, 2e9),
        ({"own": "0::/job/step", "job/memory.max": 3 * 10**9, "job/step/memory.max": "max"}, 3e9),
        ({"own": "4:memory:/docker/1f", "memory/memory.limit_in_bytes": 2 * 10**9}, 2e9),
        ({"own": "4:cpu,memory:/job", "memory/job/memory.limit_in_bytes": 10**9}, 1e9),
        ({"own": "4:memory:/", "memory/memory.limit_in_bytes": 2**63 - 4096}, 64e9),
    ],
)
def test_memory_is_the_least_of_machine_and_control_groups(machine, files, expected):
    machine(files)
    assert limits.machine_memory() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_ulimit_counts_what_the_process_already_holds(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr("resource.getrlimit", lambda _: (limit, limit))
    assert limits.machine_memory() == pytest.approx(1e8, rel=0.1)


def test_work_is_refused_only_past_the_memory_or_the_limit(machine):
    limits.check_memory(64e9, "This", "Do less.")
    with pytest.raises(DataError, match=r"This needs about 65.0 GB .* 64.0 GB is available. Do"):
        limits.check_memory(65e9, "This", "Do less.")
    limits.check_count(10_000, "knots", "s(x)", "Lower k.")
    with pytest.raises(DataError, match=r"s\(x\) has 10,001 knots, and the limit is 10,000. Lower"):
        limits.check_count(10_001, "knots", "s(x)", "Lower k.")


def test_an_interval_takes_one_level_or_alpha():
    class Result:
        @interval_level
        def conf_int(self, level=0.95, *, alpha=None):
            return level

    call = Result().conf_int
    assert str(inspect.signature(call)) == "(level=0.95, *, alpha=None)"
    assert (call(0.05), call(0.5), call(alpha=0.75), call(level=0.05)) == (0.95, 0.5, 0.25, 0.05)
    for given, keywords in [((95,), {}), ((0,), {}), ((), {"alpha": 5})]:
        with pytest.raises(ValueError, match="between 0 and 1"):
            call(*given, **keywords)
    with pytest.raises(TypeError, match="one of"):
        call(0.9, alpha=0.1)
