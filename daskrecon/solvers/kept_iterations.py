"""The images of chosen iterations, which travel in the state and so in the checkpoints."""

from daskrecon.geometry.subpixels import binned
from daskrecon.solvers.base import KEPT, Method, Solver, State
from daskrecon.solvers.problem import Field, Problem


def solver_of(method: Method, problem: Problem) -> Solver:
    solver = method.solver(problem)
    return _Keeping(solver, method, problem) if method.keep else solver


def image_so_far(problem: Problem, solver: Solver, method: Method, state: State) -> Field:
    """On the result's grid, before any post-filter."""
    image = solver.outputs(state)["image"]
    if method.fineness == 1 or solver.bins_its_outputs:
        return image
    return problem.each(binned, image, problem.geometry.grid, method.fineness)


class _Keeping(Solver):
    def __init__(self, inner: Solver, method: Method, problem: Problem) -> None:
        self._inner, self._method, self._problem = inner, method, problem
        self.recorded, self.kept = inner.recorded, inner.kept
        self.bins_its_outputs = inner.bins_its_outputs
        self._names = {number: f"{KEPT}{number}" for number in method.keep or ()}

    def start(self) -> State:
        return self._inner.start()

    def step(self, state: State, iteration: int) -> State:
        kept = {name: state[name] for name in self._names.values() if name in state}
        state = self._inner.step(state, iteration) | kept
        if name := self._names.get(iteration + 1):
            state[name] = image_so_far(self._problem, self._inner, self._method, state)
        return state

    def outputs(self, state: State) -> dict[str, Field]:
        """An iteration that the run did not reach has its last image."""
        names, last = self._names.values(), None
        if any(name not in state for name in names):
            last = image_so_far(self._problem, self._inner, self._method, state)
        return self._inner.outputs(state) | {name: state.get(name, last) for name in names}
