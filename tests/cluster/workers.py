"""Clusters whose workers may be killed, and a method that tells of each step that it takes."""

import contextlib
import os
import signal
import time

import dask
from distributed import Client
from distributed.utils import get_mp_context

import daskrecon as dr
from daskrecon.cluster.site import KEEP_WORKERS, local_cluster
from daskrecon.solvers.emission.em import EMSolver

STEP_SECONDS = 0.02


@contextlib.contextmanager
def mortal_cluster(workers, **environment):
    """A killed worker is replaced within a second, since it is forked with its imports done."""
    with dask.config.set(
        KEEP_WORKERS | {"distributed.worker.multiprocessing-method": "forkserver"}
    ):
        get_mp_context().set_forkserver_preload(["distributed", "daskrecon.jobs.replicate"])
        with (
            local_cluster(workers, 2e9, env=environment) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


def living(client):
    """The ids of the workers' processes that have joined."""
    joined = {worker.name for worker in list(client.cluster.scheduler.workers.values())}
    nannies = [nanny for name, nanny in client.cluster.workers.items() if name in joined]
    # A nanny gives up if its worker dies before it has heard of its start.
    started = [each for each in nannies if each.process and each.process.status.name == "running"]
    return [pid for nanny in started if (pid := nanny.pid)]


def kill(client, pid):
    """Says whether it was still there, once the scheduler has missed it."""
    scheduler = client.cluster.scheduler
    before = set(scheduler.workers)
    try:
        os.kill(pid, signal.SIGKILL)
    except ProcessLookupError:
        return False
    while before <= set(scheduler.workers):
        time.sleep(0.005)
    return True


class Logged(dr.MLEM):
    """Each step of each slab takes a while, and adds a line to the file `STEP_LOG`."""

    def solver(self, problem):
        return _LoggedSolver(problem, self)


class _LoggedSolver(EMSolver):
    def step(self, state, iteration):
        problem = self._problem
        image = problem.each(_logged, state["image"], problem.given("lanes"), iteration)
        return super().step(state | {"image": image}, iteration)


def _logged(image, lanes, iteration):
    time.sleep(STEP_SECONDS)
    with open(os.environ["STEP_LOG"], "a") as log:
        log.write(f"{lanes[0, 0]}:{lanes[1, 0]}:{iteration}\n")
    return image
