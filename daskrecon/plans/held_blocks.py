"""Matrix blocks kept in each process between tasks and jobs, within a budget."""

import os
import threading
from collections import OrderedDict

from daskrecon.cluster.resources import process_limit
from daskrecon.cluster.worker import return_freed_memory
from daskrecon.kernels.projection.runs import Block
from daskrecon.operators.blocks import BlockSource, Wrapped, block_bytes
from daskrecon.plans.memory import MATRIX_SHARE

# What the matrices that no job has just asked for may take together, where there is room.
SPARE_BYTES = 200_000_000

_matrices: OrderedDict[str, dict[tuple[int, int], Block]] = OrderedDict()
_sizes: dict[str, int] = {}
_lock = threading.Lock()
# Two threads that want the same block take turns, so that it is made once.
_making = [threading.Lock() for _ in range(61)]


def _unlock() -> None:
    """A forked process lacks the threads that held these."""
    global _lock
    _lock, _making[:] = threading.Lock(), [threading.Lock() for _ in _making]


os.register_at_fork(after_in_child=_unlock)


def held_bytes() -> int:
    return sum(_sizes.values())


def make_room(key: str | None, own: int, others: int) -> None:
    """Drop what earlier jobs have left beyond so many bytes: of this matrix, and of the rest."""
    with _lock:
        before = held_bytes()
        for each in list(_matrices):
            rest = held_bytes() - _sizes.get(key or "", 0)
            if _sizes[each] > own if each == key else rest > others:
                del _matrices[each], _sizes[each]
        dropped = held_bytes() < before
    if dropped:
        return_freed_memory()


def drop_held() -> None:
    make_room(None, 0, -1)


class HeldBlocks(Wrapped):
    """Once the budget is full, a matrix keeps what it has and reads the rest each time. Dropping
    its oldest block instead would drop each one just before the next sweep needs it."""

    def __init__(self, origin: BlockSource, budget: int | None = None) -> None:
        super().__init__(origin)
        self._budget = budget

    def block(self, view_range: int, band: int) -> Block:
        place = view_range, band
        if (block := _matrices.get(self.key, {}).get(place)) is not None:
            return block
        with _making[hash(place) % len(_making)]:
            if (block := _matrices.get(self.key, {}).get(place)) is None:
                block = self._origin.block(view_range, band)
                self._keep(place, block)
        return block

    def _keep(self, place: tuple[int, int], block: Block) -> None:
        budget = MATRIX_SHARE * process_limit() if self._budget is None else self._budget
        size = block_bytes(block)
        with _lock:
            blocks, own = _matrices.setdefault(self.key, {}), _sizes.setdefault(self.key, 0)
            _matrices.move_to_end(self.key)
            while len(_matrices) > 1 and held_bytes() > min(budget - size, own + SPARE_BYTES):
                del _sizes[_matrices.popitem(last=False)[0]]
            if own + size <= budget:
                # Copied, because a block is usually a view of a larger buffer.
                blocks[place] = Block(*(part.copy() for part in block))
                _sizes[self.key] += size
