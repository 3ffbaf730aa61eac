"""Eight Markov chains on one slice: the Python side of stochastic relaxation."""

from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.kernels.solving import relaxation
from daskrecon.kernels.solving.relaxation import CHAINS, Evidence, Field
from daskrecon.models.emission import EmissionModel
from daskrecon.models.priors import Prior
from daskrecon.operators.columns import Columns


@dataclass(frozen=True, eq=False)
class Gibbs:
    """A prior on images that run from 0 to `maximum`, in `levels` gray levels or continuously."""

    prior: Prior
    maximum: float
    levels: int | None

    @property
    def unit(self) -> float:
        return self.maximum / (self.levels - 1 if self.levels else 1)

    def field(self, bonds: Array, inside: Array) -> Field:
        """From the (y, x) bonds and support of a slice."""
        pixels, steps = np.flatnonzero(inside), self.prior.steps
        shifts = np.concatenate([steps, -steps]) @ (inside.shape[1], 1, 0)
        bits, flat = np.arange(len(shifts)), bonds.ravel()
        others = np.clip(pixels[:, None] + shifts, 0, flat.size - 1)
        shares = (
            (flat[pixels, None] >> bits & 1) + (flat[others] >> np.roll(bits, len(steps)) & 1)
        ) / 2
        shares *= others == pixels[:, None] + shifts
        padding = [(0, 0), (0, 8 - len(shifts))]
        neighbors = np.pad(np.where(shares > 0, others, -1), padding, constant_values=-1)
        weights = plain(np.pad(shares * self.prior.beta * np.tile(self.prior.weights, 2), padding))
        top = np.float32(self.levels - 1 if self.levels else 1)
        return Field(
            pixels, neighbors, weights, top, np.float32(self.unit), self.levels is not None
        )

    def allowed(self, image: Array) -> Array:
        """The nearest image that the prior allows."""
        image = np.clip(image, 0, self.maximum)
        return plain(np.round(image / self.unit) * self.unit if self.levels else image)


def no_evidence(field: Field) -> Evidence:
    nothing, sites = np.zeros(0, np.float32), len(field.pixels)
    starts, rows = np.zeros(sites + 1, np.int64), np.zeros(0, np.int32)
    return Evidence(starts, rows, nothing, nothing, nothing, np.zeros(sites, np.float32))


def evidence_of(model: EmissionModel, fields: list[Field]) -> list[Evidence]:
    """One for each lane of the model."""
    columns, shape = model.operator.columns(), model.counts.shape
    efficiency = np.float32(1) if model.efficiency is None else model.efficiency
    background = np.float32(0) if model.background is None else model.background
    offsets = np.broadcast_to(divide(background, efficiency), shape)
    image_shape = *model.operator.geometry.grid.shape, shape[-1]
    sensitivity = np.broadcast_to(model.sensitivity(), image_shape)
    found = []
    for lane, field in enumerate(fields):
        counts = plain(model.counts[..., lane]).ravel()
        matrix = columns.of_lane(shape[:-1], lane)[:, field.pixels]
        matrix.data *= field.unit * (counts[matrix.indices] > 0)
        matrix.eliminate_zeros()
        starts, rows, entries, _ = Columns.of(matrix)
        seen = plain(sensitivity[..., lane].ravel()[field.pixels] * field.unit)
        found.append(
            Evidence(starts, rows, entries, counts, plain(offsets[..., lane]).ravel(), seen)
        )
    return found


class Chains:
    """`image` is (y, x, chain). A chain's draws depend on its key and the sweep's number alone."""

    def __init__(
        self, gibbs: Gibbs, field: Field, evidence: Evidence, image: Array, key: list[int]
    ) -> None:
        self._potential, self.field, self._evidence = gibbs.prior.potential, field, evidence
        self._keys = np.random.SeedSequence(key).generate_state(CHAINS, np.uint64)
        values = np.broadcast_to(image / field.unit, (*image.shape[:2], CHAINS))
        self._values = plain(np.clip(np.round(values) if field.discrete else values, 0, field.top))
        self._means = np.empty((len(evidence.counts), CHAINS), np.float32)
        self.refresh()

    @property
    def image(self) -> Array:
        return self._values * self.field.unit

    def refresh(self) -> None:
        """Drop the rounding that updates in place gather."""
        relaxation.project(self.field, self._evidence, self._values, self._means)

    def sweep(self, number: int, temperature: float = 1.0) -> None:
        posterior = self._potential, self.field, self._evidence
        state = self._values, self._means
        relaxation.sweep(*posterior, self._keys, number, np.float32(temperature), *state)

    def prior_energy(self, field: Field | None = None) -> Array:
        """For each chain; by the weights of another `field`, if one is given."""
        totals = np.zeros(CHAINS)
        relaxation.add_prior_energy(self._potential, field or self.field, self._values, totals)
        return totals

    def energy(self) -> Array:
        """Minus the log posterior of each chain, but for a constant (equation 5.3)."""
        evidence, values = self._evidence, self._values.reshape(-1, CHAINS)[self.field.pixels]
        rows = np.flatnonzero(evidence.counts)
        logs = np.log(np.maximum(self._means[rows], 1e-30), dtype=np.float64)
        linear = np.einsum("s,sc->c", evidence.sensitivity, values, dtype=np.float64)
        return self.prior_energy() + linear - np.einsum("r,rc->c", evidence.counts[rows], logs)
