"""Apart from `timing`, so that a peer's process need not import daskrecon."""

import resource
from pathlib import Path


def peak_memory():
    """Of this process alone: `getrusage` would include the parent's before the fork."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
