"""The weights, alpha, by which the rows of a step stand for the world of a mean.

A weight is a product over the nodes that come before the step:

- a changed node that the step sees gives its density ratio, R;
- a population gives its omega, or its members to the first step;
- each chance of not dropping out gives its inverse;
- a node that the step sees, but whose parents in the graph are not the observed ones, gives its
  likelihood under those parents over that under the observed ones. So does surviving an interval.

No factor leans on a regression, so a mean is right wherever either its weights or its regressions
are.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._crossfit.counterfactuals import Hold, Population
from .._crossfit.pieces import SMALLEST_PROBABILITY
from .._typing import Array
from ..interventions._joint import Change
from .changes import ChangedLaw, changed_law
from .copies import Copier, Plan, Room, features_of
from .factors import Factors
from .graph import Key, Node
from .likelihoods import Conditional, likelihood_of
from .models import observed_arrays

_LARGEST_LOG = 200.0  # of a ratio, so that a product of them stays finite


@dataclass
class SharedRatios:
    """The parts of the weights that all the means share in one repeat, each computed once."""

    factors: Factors
    cap: float  # on the weights
    population: Population | None
    _changes: dict[tuple[int, Change | Hold], ChangedLaw] = field(default_factory=dict)
    _staying: dict[int, Array] = field(default_factory=dict)
    _observed: dict[int, Array] = field(default_factory=dict)

    def changed_law(self, block: int, change: Change | Hold) -> ChangedLaw:
        """A block's law under a change."""
        if (block, change) not in self._changes:
            self._changes[block, change] = changed_law(self.factors, block, change, self.cap)
        return self._changes[block, change]

    @cached_property
    def omega(self) -> Array | float:
        """Each row's chance of being in the population, over that population's share."""
        if self.population is None:
            return 1.0
        data = self.factors.data
        law, levels = Conditional.on_past(data, block := data.exposures[0]), self.population.levels
        log_chance = self.factors.log_density(law, {block: np.tile(levels, (1, len(data), 1))})[0]
        return np.exp(log_chance) / self.population.share

    def staying(self, block: int) -> Array:
        """The chance (rows,) of not dropping out at any time before a block is seen."""
        if block not in self._staying:
            before = self.staying(block - 1) if block else 1
            self._staying[block] = before * self.factors.staying(block)
        return self._staying[block]

    def log_ratio(self, block: int, parents: dict[int, Array]) -> Array:
        """The log likelihood of a block under other `parents`, less that under the observed ones.

        The parents' values are given by block, as (copies, rows, columns). It is (copies, rows).
        """
        if block not in self._observed:
            self._observed[block] = self._log_likelihood(block, {})
        return self._log_likelihood(block, parents) - self._observed[block]

    def _log_likelihood(self, block: int, parents: dict[int, Array]) -> Array:
        factors, data = self.factors, self.factors.data
        if data.blocks[block].ends:
            keys = tuple((j, 0) for j in data.before(block))
            changed = features_of(data, {(j, 0): values for j, values in parents.items()})
            no_event = factors.surviving(block, observed_arrays(data, keys) | changed)
            return np.log(np.maximum(no_event, SMALLEST_PROBABILITY))
        laws = likelihood_of(data, block).items()
        return sum(
            (power * factors.log_density(law, parents) for law, power in laws), np.zeros((1, 1))
        )


@dataclass
class Weigher:
    """Works out the weights for one graph in one repeat."""

    shared: SharedRatios
    copier: Copier
    room: Room  # for the nodes that are drawn only to average the weights over
    _log_ratios: dict[tuple[Node, tuple[Key, ...], Plan], Array] = field(default_factory=dict)

    def weights(self, sees: tuple[Key, ...], block: int, plan: Plan = ()) -> Array:
        """The weights (copies, rows) of the rows that have a `block`, for a step that `sees` these.

        The copies are those of the step's `plan`. The weights are averaged over any other nodes on
        which they depend.
        """
        data, graph = self.copier.data, self.copier.graph
        product = data.seen(block) / self.shared.staying(block) * self.exposure_ratio(sees)
        crossed = [
            node
            for node in graph
            if (node.key in sees or (node.block < block and data.blocks[node.block].ends))
            and not set(node.sees) <= set(sees)
        ]
        chances = self.copier.copies(plan).chances
        if not crossed:
            return np.broadcast_to(product, chances.shape)
        longer = self._with_parents(plan, crossed, sees)
        finer = self.copier.copies(longer).chances
        logs = np.zeros(finer.shape)
        for node in crossed:
            log_ratio = self._log_ratio(node, sees, longer)
            logs += np.tile(log_ratio, (len(finer) // len(log_ratio), 1))
        ratios = np.exp(np.minimum(logs, _LARGEST_LOG)) * finer
        return (
            product * ratios.reshape(-1, *chances.shape).sum(axis=0) / np.maximum(chances, 1e-300)
        )

    def exposure_ratio(self, sees: tuple[Key, ...]) -> Array:
        """The factor (rows,) that the changed nodes among these, and the population, bring."""
        data, population = self.copier.data, self.shared.population
        if population is not None and not sees:
            return population.members(data.values[data.exposures[0]])
        product = np.ones(len(data)) * self.shared.omega
        for node in self.copier.graph:
            if node.change is not None and node.key in sees:
                ratio = self.shared.changed_law(node.block, node.change).ratio
                product = np.minimum(product * ratio, 1e100)
        return product

    def _with_parents(self, plan: Plan, nodes: list[Node], sees: tuple[Key, ...]) -> Plan:
        """The plan, followed by any other unseen ancestors of some nodes."""
        unseen, planned = {key for node in nodes for key in node.sees}, {n for n, _ in plan}
        more = []
        for node in reversed(self.copier.graph):
            if node.key in unseen and node.key not in sees and not node.is_fixed:
                unseen |= set(node.sees)
                more += [] if node in planned else [(node, self.room)]
        return (*plan, *reversed(more))

    def _log_ratio(self, node: Node, sees: tuple[Key, ...], plan: Plan) -> Array:
        """One node's log ratio, in the fewest copies that have all its parents."""
        unseen = tuple(key for key in node.sees if key not in sees)
        while plan and plan[-1][0].key not in unseen:
            plan = plan[:-1]
        if (node, unseen, plan) not in self._log_ratios:
            values = self.copier.copies(plan).values | self.copier.constants
            parents = {key[0]: values[key] for key in unseen}
            self._log_ratios[node, unseen, plan] = self.shared.log_ratio(node.block, parents)
        return self._log_ratios[node, unseen, plan]
