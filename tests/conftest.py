import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Set before any kernel is imported. It lasts from run to run, so that kernels compile once.
os.environ.setdefault("DASKRECON_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/daskrecon"))
# Tests run side by side, so a library's own idle threads would only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def scans():
    folder = os.environ.get("DASKRECON_SCANS")
    if not folder:
        pytest.skip("set DASKRECON_SCANS to the folder of public scans to run this")
    return Path(folder)


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the default client, so other tests stay on threads."""
    from distributed import Client

    from daskrecon.cluster.site import local_cluster

    with (
        local_cluster(2, 3_000_000_000) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def run(capsys):
    """Runs a command in this process, and gives its status, output and errors."""
    from daskrecon.cli import app

    def run(*args):
        with pytest.raises(SystemExit) as stopped:
            app([str(arg) for arg in args], prog_name="daskrecon")
        printed = capsys.readouterr()
        return stopped.value.code or 0, printed.out, printed.err

    return run


@pytest.fixture
def steps(monkeypatch):
    """The iterations that are run from now on; `steps.limit` of them, and then the job fails."""

    from daskrecon.solvers import loop

    class Steps(list):
        limit = None

    taken, pick = Steps(), loop._pick

    def counting(state, *names):
        if len(names) > 1:
            if len(taken) == taken.limit:
                raise RuntimeError("power cut")
            taken.append(1)
        return pick(state, *names)

    monkeypatch.setattr(loop, "_pick", counting)
    return taken


@pytest.fixture(autouse=True)
def _closed_figures():
    """Or else whichever test opens the twenty-first is warned."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
