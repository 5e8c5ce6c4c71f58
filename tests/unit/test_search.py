import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_topk import UCB, EpsilonGreedy, Guided, InvalidArgumentError
from spark_topk.bandit.examples import MAX_EXAMPLES
from spark_topk.bandit.fallback import sampling_is_faster, tree_misleads
from spark_topk.bandit.heap import TopK
from spark_topk.bandit.rows import MemorySource, Rows
from spark_topk.bandit.schedule import run_rounds
from spark_topk.bandit.search import STRATEGIES, Search, strategy_of
from spark_topk.bandit.stopping import Limits
from spark_topk.bandit.tree import Tree, dendrogram

N = 20_000
RNG = np.random.default_rng(0)
VECTORS = RNG.normal(size=(N, 4)).astype(np.float16)
CLUSTERS = np.argsort(np.argsort(VECTORS[:, 0])) * 16 // N
SMOOTH = VECTORS.astype(float) @ [2, 1, 1, 0] - 100
NOISE = RNG.random(N)
TO_THE_END = Limits(target_recall=1)


def search_over(scores, limits, strategy="guided", *, k=100, seed=0, earlier=None, source=None):
    rows = Rows(np.arange(N), CLUSTERS, VECTORS)[: len(scores)]
    merges = dendrogram(np.arange(16.0)[:, None] ** 1.1)
    source = (source or MemorySource)(rows, 16, seed)
    search = Search(source, merges, TopK(k), strategy_of(strategy), seed, earlier)
    search.asked = []

    def score(ids):
        search.asked += ids.tolist()
        search.state.scoring_seconds += len(ids)
        return scores[ids].tolist()

    search.estimates = list(run_rounds(search, score, limits))
    kth = np.sort(np.nan_to_num(scores, nan=-np.inf))[-k:][0]
    search.precision = sum(score >= kth for _, score in search.heap.best()) / k
    return search


def test_the_bandit_never_imports_pyspark():
    code = "import sys, spark_topk.bandit.schedule; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@given(st.lists(st.none() | st.floats(), max_size=40), st.integers(1, 8), st.booleans())
def test_the_heap_keeps_the_best_k_and_ignores_null_and_nan(scores, k, ascending):
    heap = TopK(k, ascending)
    for part in np.array_split(np.arange(len(scores)), 3):
        heap.offer(part, [scores[row] for row in part])
    ranked = [score for score in scores if score is not None and score == score]
    assert [score for _, score in heap.best()] == sorted(ranked, reverse=not ascending)[:k]


@pytest.mark.parametrize("pair", [[2**60, 2**60 + 1], [Decimal(10**37 + 1), Decimal(10**37 + 2)]])
def test_the_heap_tells_apart_what_floats_cannot(pair):
    for ascending, scores in [(False, pair), (True, pair[::-1])]:
        heap = TopK(1, ascending)
        heap.offer(np.array([0]), scores[:1])
        heap.offer(np.array([1]), scores[1:])
        assert heap.best() == [(1, scores[1])]


def test_dropping_a_last_child_drops_its_parent():
    tree = Tree.from_merges([[0, 1], [3, 2]])
    tree.drop(0)
    assert tree.descend(max) == 1
    tree.drop(1)
    assert tree.descend(max) == 2


def test_the_tree_misleads_when_the_best_cluster_has_a_bad_sibling():
    tree = Tree.from_merges([[0, 1], [3, 2]])
    assert tree_misleads(tree, [9, 0, 5, 4.5, 0].__getitem__)
    assert not tree_misleads(tree, [9, 8, 5, 8.5, 0].__getitem__)
    tree.flatten()
    assert not tree_misleads(tree, [9, 0, 5, 4.5, 0].__getitem__)


def test_sampling_wins_only_when_planning_costs_more_than_it_gains():
    gains, sizes = np.array([1.0, 0.5]), np.array([10, 10])
    assert not sampling_is_faster(gains, sizes, scoring_seconds=1, planning_seconds=0.1)
    assert sampling_is_faster(gains, sizes, scoring_seconds=1, planning_seconds=1)


@pytest.mark.parametrize("switched_on", [True, False])
def test_the_clustering_fallback_follows_the_measured_latencies(switched_on):
    search = search_over(
        NOISE, Limits(max_rows=N // 4), EpsilonGreedy(clustering_fallback=switched_on)
    )
    search.state.planning_seconds = 1e9
    rows = search.plan(N // 10)
    search.observe(rows, NOISE[rows.ids].tolist())
    assert search.planner.sampling_uniformly == switched_on


SWITCHES = ["use_tree", "extend_range", "extend_lowest_bin", "subtract_empty", "tree_fallback"]


@pytest.mark.parametrize(
    "strategy",
    [*STRATEGIES, Guided(pool_rows=1000), UCB(5), *(EpsilonGreedy(**{s: False}) for s in SWITCHES)],
)
def test_run_to_the_end_every_row_is_scored_once(strategy):
    scores = SMOOTH[:3000].copy()
    scores[::7], scores[1::500], scores[2::500] = np.nan, np.inf, -np.inf
    search = search_over(scores, TO_THE_END, strategy)
    assert sorted(search.asked) == list(range(3000))
    assert (search.exact, search.precision, search.rows_unranked) == (
        True,
        1,
        np.isnan(scores).sum(),
    )


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_round_that_is_never_scored_loses_no_rows(strategy):
    search = search_over(SMOOTH[:1000], Limits(max_rows=100), strategy)
    search.plan(900)
    list(run_rounds(search, lambda ids: SMOOTH[ids].tolist(), TO_THE_END))
    assert search.state.sampler.scored.tolist() == list(range(1000))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_clusters_that_hold_fewer_rows_than_counted_do_not_end_a_search_early(strategy):
    def overcounted(*arguments):
        source = MemorySource(*arguments)
        source.sizes = source.sizes + 500
        return source

    search = search_over(SMOOTH[:1000], TO_THE_END, strategy, source=overcounted)
    assert (search.exact, sorted(search.asked)) == (True, list(range(1000)))


def test_guided_beats_the_bandit_which_beats_sampling():
    guided, bandit, uniform = (
        search_over(SMOOTH, Limits(max_rows=1000), name).precision
        for name in ["guided", "epsilon_greedy", "uniform"]
    )
    assert guided >= 0.95
    assert guided > bandit > 3 * uniform


def test_with_a_known_budget_the_bandit_explores_first_and_then_stops_exploring():
    def strays(explore_first):
        search = search_over(
            CLUSTERS * 1.0 + NOISE / 2,
            Limits(max_rows=1000),
            EpsilonGreedy(explore_first=explore_first),
        )
        return np.count_nonzero(CLUSTERS[search.asked[400:]] != 15)

    assert strays(True) == 0 < strays(False)


def test_a_seed_repeats_a_search():
    first, again, other = (search_over(SMOOTH, Limits(max_rows=300), seed=s) for s in (1, 1, 2))
    assert first.asked == again.asked != other.asked


@pytest.mark.parametrize("k", [5, 100])
def test_without_limits_the_search_stops_early_and_right(k):
    search = search_over(SMOOTH, Limits.checked(None, None, None), k=k)
    assert search.precision >= 0.95
    assert search.rows_scored < N / 10
    assert not search.exact


@pytest.mark.parametrize("strategy", ["guided", "uniform"])
def test_on_noise_the_estimate_stays_near_the_share_scored(strategy):
    search = search_over(NOISE, Limits(max_rows=N // 4, target_recall=0.5), strategy)
    assert search.rows_scored == N // 4
    assert search.estimates[-1] == pytest.approx(0.25, abs=0.05)


def test_a_useless_guide_gives_way_to_clusters_and_then_to_sampling():
    def blind(rows, *rest):
        return MemorySource(Rows(rows.ids, rows.clusters, rows.vectors * 0), *rest)

    limits = Limits(max_rows=3000)
    assert search_over(SMOOTH, limits).planner.mode == "guide"
    assert search_over(SMOOTH, limits, source=blind).planner.mode == "clusters"
    assert search_over(NOISE, limits).planner.mode == "uniform"


def test_a_tie_at_the_bottom_is_not_taken_for_success():
    rare = (np.sort(SMOOTH)[-60] < SMOOTH) * 1.0
    search = search_over(rare, Limits.checked(None, None, None))
    assert sum(score for _, score in search.heap.best()) >= 55


def test_a_large_table_is_searched_with_a_bounded_pool_and_training_set():
    fetched = []

    class Watched(MemorySource):
        def fetch(self, start, stop, keep=None):
            rows = super().fetch(start, stop, keep)
            fetched.extend([len(rows)] if keep else [])
            return rows

    search = search_over(SMOOTH, Limits(max_rows=1000), Guided(pool_rows=2000), source=Watched)
    assert search.precision >= 0.95
    assert 0 < max(fetched) <= 2000
    assert len(search_over(SMOOTH, TO_THE_END).state.examples.rows) == MAX_EXAMPLES


def test_a_probe_of_a_large_table_ranks_nothing_where_the_rows_are_stored():
    ranked = []

    class Watched(MemorySource):
        def fetch(self, start, stop, keep=None):
            ranked.append(keep is not None)
            return super().fetch(start, stop, keep)

    search = search_over(SMOOTH, Limits(max_rows=32), Guided(pool_rows=2000), source=Watched)
    rows = search.plan(1000, probe=True)
    search.observe(rows, SMOOTH[rows.ids].tolist())
    assert len(set(rows.ids.tolist()) - set(search.asked)) == 1000
    assert not any(ranked)
    search.plan(1000)
    assert any(ranked)


def test_a_warm_start_steers_the_first_rounds_but_lends_no_scores():
    earlier = search_over(SMOOTH + 1000, Limits(max_rows=1000)).state.examples
    retrained = SMOOTH + NOISE / 4
    warm, cold = (search_over(retrained, Limits(max_rows=160), earlier=e) for e in (earlier, None))
    assert warm.precision >= 0.9 > cold.precision
    assert all(score == retrained[row] for row, score in warm.heap.best())


def test_a_misleading_warm_start_is_outgrown():
    earlier = search_over(VECTORS[:, 3].astype(float), Limits(max_rows=1000)).state.examples
    assert search_over(SMOOTH, Limits(max_rows=1000), earlier=earlier).precision >= 0.95


@pytest.mark.parametrize(
    "make",
    [lambda: EpsilonGreedy(bins=1), lambda: EpsilonGreedy(beta=0.5), lambda: Guided(exploration=2)],
)
def test_bad_strategy_parameters_are_refused(make):
    with pytest.raises(InvalidArgumentError, match="must be"):
        make()
