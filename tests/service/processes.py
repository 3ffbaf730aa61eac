"""The command line in processes of its own."""

import contextlib
import re
import subprocess
import sys
from dataclasses import dataclass

import psutil

COMMAND = [sys.executable, "-m", "daskrecon"]
ANY_PORTS = "--port", "0", "--dashboard-port", "0"


@dataclass
class Served:
    process: subprocess.Popen
    address: str
    printed: str

    @property
    def family(self):
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]


@contextlib.contextmanager
def served(*flags, prefix=(), **options):
    command = [*prefix, *COMMAND, "serve", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        printed, family = "", []
        try:
            while not (ready := re.search(r"ready: .* (\S+)\n", printed)):
                line = process.stdout.readline()
                assert line, f"it ended before it was ready: {printed}"
                printed += line
            service = Served(process, ready[1], printed)
            family = service.family
            yield service
        finally:
            process.kill()
            for each in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()


def listening(processes):
    return {
        connection.laddr
        for process in processes
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
