"""How much of the host's memory this process may still take."""

from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def free_memory() -> int:
    """The least of the bytes that the machine, the container and `ulimit -v` leave."""
    import psutil

    limits = [psutil.virtual_memory().available, *_cgroup_headroom()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(0, cap - process.memory_info().vms))
    return min(limits)


def _cgroup_headroom() -> Iterator[int]:
    """Room under each memory limit on this process, in cgroup v2 and v1. File caches count as free."""
    try:
        memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    layouts = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))
    for controller, limit_file, used_key in layouts:
        group = Path(next((path for _, names, path in memberships if names == controller), "/").lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (group, *group.parents)):
            try:
                limit = int((folder / limit_file).read_text())
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # no such group, or its limit is "max"
                continue
            yield max(0, limit - int(usage.get(used_key, 0)))
