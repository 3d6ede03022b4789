"""A discrete field laid out for block moves: its possible states, and blocks that cover them."""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.errors import InputError
from mrf.markov.clique_terms import TableTerm
from mrf.markov.cliques import links_of
from mrf.markov.field import MarkovField
from mrf.runtime.memory import usable_bytes
from mrf.runtime.streams import uniform
from mrf.typing import Floats, Ints
from samplers.blocks.buckets import Block, Needs, block_of
from samplers.blocks.orders import Graph, Preferences, greedy_order
from samplers.blocks.supports import Supports, possible_states
from samplers.sites.clique_arrays import lay_out

#: The work that an exact answer may take for each second allowed. A unit takes 1 to 3 ns.
WORK_A_SECOND = 2e8
DEFAULT_SECONDS = 5.0  # allowed for it, if no time is given

# These were all set by trial.
_TABLES = (2**9, 2**12, 2**15)  # the most entries in a bucket of each kind of cover
_SHARES = (0.4, 0.53, 0.07)
SWEEPS_A_COVER = 5  # a chain draws on one more cover after so many
_KEPT_BUCKETS = 2**20  # in all covers: some 100 MB
# How much less eagerly a node is left out: each time it has been, if in a group, and if beside one.
_MISSED, _GROUPED, _BESIDE = 0.15, 0.05, 0.1
_WORK_A_NODE = 2000  # as much work on tables takes as long as ordering one node
_ORDERING_SHARE = 0.2  # of the work that is allowed, for finding an order
_MOST_TRIES = 1000
_HOPELESS = 300  # nodes that no order could eliminate; luck will not mend so many
_MOST_BYTES = 2**31  # of an exact solution's messages


class Cover(NamedTuple):
    """Blocks that between them hold every free node. A sweep moves each in turn."""

    blocks: list[Block]
    needs: Needs


class BlockPlan:
    """What chains of block moves share. Covers follow from the field alone, and are made on demand.

    `table_size` is the most entries in a bucket's table; by default covers of several sizes mix.
    """

    def __init__(self, field: object, table_size: int | None = None) -> None:
        if not isinstance(field, MarkovField) or not field.is_discrete:
            raise InputError("block moves need a MarkovField whose nodes are all discrete")
        self.field, self.table_size = field, table_size
        self.layout = lay_out(field)[0]
        links = links_of((term.cliques for term in field.terms), field.size)
        self.links = sparse.csr_array(links + links.T)
        self._restrict(possible_states(field, self.layout))

    def narrowed(self, supports: Supports) -> "BlockPlan":
        """The plan of the field with only these states."""
        plan = copy.copy(self)
        plan._restrict(supports)
        return plan

    def _restrict(self, supports: Supports) -> None:
        self.supports, self.free = supports, supports.counts > 1
        inside = sparse.diags_array(self.free.astype(float))
        self.adjacency = sparse.csr_array(inside @ self.links @ inside)
        self.adjacency.eliminate_zeros()
        lists = (part.astype(np.int64) for part in (self.adjacency.indptr, self.adjacency.indices))
        self.graph = Graph(next(lists), next(lists), np.log2(supports.counts))
        self.heed(np.ones(self.field.size), [])

    def heed(self, doubts: Floats, groups: list[Ints]) -> None:
        """From now on, rather leave out the nodes least in doubt, and keep some groups whole."""
        self.doubts, self.groups = doubts, groups
        self._covers: dict[int, Cover] = {}

    @property
    def is_tied(self) -> bool:
        """Whether some clique forbids a combination of states that are each possible."""
        _, counts, states = self.supports
        offsets = np.cumsum(self.field.states) - self.field.states
        alive = np.zeros(self.field.states.sum(), np.bool_)
        alive[offsets.repeat(counts) + states] = True
        for term in self.field.terms:
            assert isinstance(term, TableTerm)
            for entry in np.argwhere(np.isinf(term.tables).any(axis=0)):
                forbids = np.isinf(term.tables[(slice(None), *entry)])
                if (forbids & alive[offsets[term.cliques] + entry].all(axis=1)).any():
                    return True
        return False

    def marginals(self, sums: Floats) -> list[Floats]:
        """Each node's law over all its states, from sums laid out as `supports.states`."""
        starts, counts, states = self.supports
        sums = np.where(self.free.repeat(counts), sums, 1.0)
        ends = np.cumsum(self.field.states)
        flat = np.zeros(ends[-1])
        places = (ends - self.field.states).repeat(counts) + states
        flat[places] = sums / np.add.reduceat(sums, starts).repeat(counts)
        return np.split(flat, ends[:-1])

    @property
    def lowest_state(self) -> Floats:
        """Each node's first possible state."""
        return self.supports.states[self.supports.starts].astype(np.float64)

    def _block(self, preferences: Preferences, bits: float, may_leave: bool) -> tuple[Block, Needs]:
        found = greedy_order(self.graph, preferences, bits + 1e-9, may_leave)
        return block_of(self.layout, self.supports.counts, *found)

    def whole(self, work: float) -> Cover | None:
        """One block of all free nodes, if one is found within this work.

        The search follows from the field and `work` alone.
        """
        from scipy.sparse import csgraph

        size, count = self.field.size, np.count_nonzero(self.free)
        rng, best, left = np.random.default_rng(0), None, count
        entries = min(_MOST_BYTES, usable_bytes() / 4) / 8
        bits = math.log2(max(min(work / 3, 2.0**40, self.table_size or math.inf), 1))
        tries = min(_ORDERING_SHARE * work / (_WORK_A_NODE * max(size, 100)), _MOST_TRIES)
        for attempt in range(2 + int(tries)):
            if best is not None and attempt * size * _WORK_A_NODE > best.needs.work / 2:
                break
            delays, factors = np.zeros(size), rng.uniform(1, 1 + (attempt % 4 + 0.1) / 4, size)
            if attempt == 1:  # on a lattice a moving front is narrower than any greedy order
                front = csgraph.reverse_cuthill_mckee(self.adjacency, symmetric_mode=True)
                delays[front], factors = np.arange(size), np.zeros(size)
            block, needs = self._block(Preferences(delays, factors, factors), bits, False)
            fits = needs.work <= work and needs.messages + needs.beliefs <= entries
            if len(block.buckets) == count and fits:
                best, work = Cover([block], needs), needs.work
            left = min(left, count - len(block.buckets))
            if attempt and left > _HOPELESS:
                break
        return best

    def _eagerness(self, rng: np.random.Generator) -> Floats:
        """How readily each node is to be left out of one block."""
        # Smooth noise leaves whole neighbourhoods in the block, so they can change together.
        size, degrees = self.field.size, np.diff(self.graph.starts)
        noise = rng.normal(size=size)
        for _ in range(int(2 ** rng.uniform(0, 5))):
            noise = (noise + self.adjacency @ noise) / (1 + degrees)
        eagerness: Floats = rng.uniform(0.3, 1) ** (noise.argsort().argsort() / size)
        eagerness *= rng.uniform(0.7, 1, size) * self.doubts ** -rng.uniform(0.3, 1)
        if self.groups:
            shares = np.sqrt([group.size for group in self.groups])
            beside = _BESIDE ** rng.integers(2)
            for which in rng.choice(shares.size, rng.integers(4), p=shares / shares.sum()):
                eagerness[self.groups[which]] *= _GROUPED
                eagerness[self.adjacency[self.groups[which]].indices] *= beside
        return eagerness

    def cover(self, bits: float, rng: np.random.Generator) -> Cover:
        """A random cover by blocks whose tables have at most these bits."""
        size, missing = self.field.size, self.free.copy()
        blocks, needs = list[Block](), [Needs(0, 0, 0, 0, 0)]
        while missing.any():
            eagerness = self._eagerness(rng)
            eagerness[missing] *= _MISSED ** len(blocks)
            preferences = Preferences(np.zeros(size), rng.uniform(1, 1.3, size), eagerness)
            block, need = self._block(preferences, bits, True)
            missing[block.buckets["node"]] = False
            blocks.append(block)
            needs.append(need)
        most = Needs(*np.max(needs, axis=0))
        return Cover(blocks, most._replace(work=sum(need.work for need in needs)))

    def cover_for(self, sweep: int, key: int) -> Cover:
        """A random one of the first covers: of more as the sweeps repay making them."""
        most = max(2, _KEPT_BUCKETS // (3 * self.field.size))
        index = int(uniform(key, sweep) * min(most, 8 + sweep // SWEEPS_A_COVER))
        if index not in self._covers:
            rng = np.random.default_rng(index)
            table = self.table_size or rng.choice(_TABLES, p=_SHARES)
            self._covers[index] = self.cover(math.log2(table), rng)
        return self._covers[index]
