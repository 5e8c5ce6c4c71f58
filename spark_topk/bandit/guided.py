"""The default strategy: a learned guide picks rows within the clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spark_topk import checks
from spark_topk.bandit.epsilon_greedy import EpsilonGreedy
from spark_topk.bandit.guide import Guide, Prior
from spark_topk.bandit.pool import POOL_ROWS, Pool, Promise, Ranking
from spark_topk.bandit.recall import Trial, clusters_differ, missing_by_depth
from spark_topk.bandit.rows import Rows
from spark_topk.bandit.strategy import Planner, State, Strategy

MIN_EXAMPLES = 30
BANDIT_SHARE = 0.04
PROBATION_SHARE = 0.25
EVIDENCE_NEEDED = 2.0
TRIALS_KEPT = 3
TELLING_K = 200


@dataclass(frozen=True, kw_only=True)
class Guided(Strategy):
    """Learn which rows score well from those scored so far.

    `exploration` is the share of the guide's picks that go to rows it does not rank first.
    `pool_rows` bounds the candidates on the driver; larger tables are ranked on the executors.
    """

    exploration: float = 0.3
    pool_rows: int = POOL_ROWS

    def __post_init__(self) -> None:
        checks.positive("exploration", self.exploration, 1)
        checks.whole("pool_rows", self.pool_rows, 1_000)

    def start(self, state: State) -> GuidedPlanner:
        return GuidedPlanner(state, self)


class GuidedPlanner(Planner):
    """Splits each round between the guide and the paper's bandit, as fresh scores warrant."""

    def __init__(self, state: State, options: Guided) -> None:
        super().__init__(state)
        self._options = options
        self._bandit = EpsilonGreedy(
            use_tree=False, explore_first=False, clustering_fallback=False
        ).start(state)
        self._pool = Pool(state.sampler, state.rng, options.pool_rows)
        self._prior = Prior(state.earlier, state.rng) if state.earlier else None
        self._advice: tuple[Promise, Ranking] | None = None
        self._trials: list[Trial] = []

    @property
    def mode(self) -> str:
        """What the next round mainly relies on: "guide", "clusters" or "uniform"."""
        sampler = self.state.sampler
        if not self._trials:
            return "guide" if len(sampler.scored) >= MIN_EXAMPLES or self._prior else "clusters"
        evidence = sum(trial.evidence for trial in self._trials) / math.sqrt(len(self._trials))
        if evidence > EVIDENCE_NEEDED:
            return "guide"
        return "clusters" if clusters_differ(self.hits(), sampler.seen) else "uniform"

    def plan(self, size: int) -> Rows:
        mode = self.mode
        # A guide that has not helped keeps a few picks, so that it can still prove itself.
        share = 1 - BANDIT_SHARE if mode == "guide" else PROBATION_SHARE
        picked = self._pick(math.ceil(share * size))
        spread = self.uniform_counts if mode == "uniform" else self._bandit.counts
        return Rows.join([picked, self.state.sampler.draw(spread(size - len(picked)), picked)])

    def plan_probe(self, size: int) -> Rows:
        if self.state.sampler.remaining.sum() <= self._options.pool_rows:
            return self.plan(size)
        self._advice = None  # Ranking on the executors can take longer than a cheap scorer's scan.
        return self._bandit.plan(size)

    def _pick(self, size: int) -> Rows:
        """The guide's best rows, and some from further down, ever fewer with depth."""
        state = self.state
        self._advice = None
        guide: Promise | None = self._prior
        if len(state.examples.rows) >= MIN_EXAMPLES:
            guide = Guide(state.examples, state.rng, self._prior)
        if guide is None:
            return state.examples.rows[:0]
        ranking = self._pool.rank(guide, size)
        if len(ranking.rows):
            self._advice = guide, ranking
        if len(ranking.rows) <= size:
            return ranking.rows
        # Exploring is worth less when an earlier search has done it, or the budget is nearly spent.
        warm = not isinstance(guide, Guide) or guide.prior_holds
        ending = state.budget is not None and len(state.sampler.scored) + 1.5 * size > state.budget
        exploration = self._options.exploration / (3 if warm or ending else 1)
        lots = state.rng.exponential(size=len(ranking.rows))
        lots *= ranking.weights.cumsum() ** 1.5 / ranking.weights
        lots[: int(size * (1 - exploration))] = -1
        return ranking.rows[np.sort(np.argpartition(lots, size)[:size])]

    def observe(self, rows: Rows, merits: np.ndarray) -> None:
        super().observe(rows, merits)
        self._bandit.observe(rows, merits)
        if self._advice:
            guide, ranking = self._advice
            trial = Trial(ranking.depth(guide(rows)), np.fmax(merits, -np.inf))
            self._trials = [*self._trials, trial][-TRIALS_KEPT:]

    def missing(self) -> float:
        if not self._trials or self.mode != "guide":
            return super().missing()
        heap, merits = self.state.heap, self.state.examples.merits
        remaining = int(self.state.sampler.remaining.sum())
        if heap.k >= TELLING_K or len(merits) <= TELLING_K:
            return missing_by_depth(self._trials, heap.threshold, remaining)
        # With a small k, a round without hits says little. Ask about a longer answer as well.
        longer = missing_by_depth(self._trials, merits[TELLING_K], remaining) * heap.k / TELLING_K
        return max(longer, missing_by_depth(self._trials, heap.threshold, remaining, doubt=1e-6))
