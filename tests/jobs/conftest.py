import pytest

from daskrecon.solvers import loop


@pytest.fixture
def steps(monkeypatch):
    """The iterations that are run from now on; `steps.limit` of them, and then the job fails."""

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
