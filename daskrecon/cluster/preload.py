"""The preload module of the workers that we start."""

import signal
import threading
from typing import Any


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches the whole process group, and it is for the client to act on.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
