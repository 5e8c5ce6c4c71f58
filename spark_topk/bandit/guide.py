"""A cheap model of the scorer, learned from the rows that it has scored."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh, solve

from spark_topk.bandit.examples import Examples
from spark_topk.bandit.rows import Rows, among, scatter

LANDMARKS = 256
RIDGE = 0.3
TREES = 16
TREE_DEPTH = 10
LEAF_ROWS = 3
LEARNING_RATE = 0.3
PRIOR_CORRELATION = 0.3
PRIOR_ROWS = 1_000
CHUNK_ROWS = 1_024  # Kernel values for this many rows stay in the processor's cache.


class Guide:
    """Kernel ridge regression for the smooth trend, and boosted random trees for what is left.

    The first suits pixels and embeddings, and the second the steps and corners of tabular models.
    A `prior` takes part as far as the examples bear it out.
    """

    def __init__(
        self, examples: Examples, rng: np.random.Generator, prior: Prior | None = None
    ) -> None:
        from sklearn.tree import ExtraTreeRegressor

        self._prior = prior
        inputs, targets = self._inputs(examples.rows), examples.targets()
        residual = targets - targets.mean()
        self.prior_holds, self._trust = False, 0.0
        if prior and inputs[:, -1].std() > 0 and residual.std() > 0:
            advice = inputs[:, -1] - inputs[:, -1].mean()
            self.prior_holds = bool(np.corrcoef(advice, residual)[0, 1] > PRIOR_CORRELATION)
            self._trust = float(advice @ residual / (advice @ advice))
            residual -= self._trust * advice
        # Beside a good prior, corrections learned from a few rows are mostly noise.
        self._own = len(inputs) / (len(inputs) + PRIOR_ROWS * self.prior_holds)

        chances = np.arange(len(inputs), 0, -1.0) ** 2  # The best examples come first.
        count = min(LANDMARKS, len(inputs))
        landmarks = inputs[rng.choice(len(inputs), count, False, chances / chances.sum())]
        self._kernel = _Kernel(landmarks, inputs)
        kernel = self._kernel(inputs)
        self._weights = _ridge(kernel, self._kernel(landmarks), residual)
        residual -= kernel @ self._weights

        self._trees = []
        random_state = np.random.RandomState(rng.integers(2**32))
        for _ in range(TREES):
            tree = ExtraTreeRegressor(
                max_depth=TREE_DEPTH, min_samples_leaf=LEAF_ROWS, random_state=random_state
            ).fit(inputs, residual, check_input=False)
            residual -= LEARNING_RATE * tree.tree_.predict(inputs).ravel()
            self._trees.append(tree.tree_)

    def __call__(self, rows: Rows) -> np.ndarray:
        """A number for each row that is higher for the more promising. No two are equal."""
        inputs = self._inputs(rows)
        chunks = np.array_split(inputs, len(inputs) // CHUNK_ROWS + 1)
        smooth = np.concatenate([self._kernel(chunk) @ self._weights for chunk in chunks])
        steps = sum(tree.predict(inputs).ravel() for tree in self._trees)
        promise = self._trust * inputs[:, -1] + self._own * (smooth + LEARNING_RATE * steps)
        return np.asarray(promise + 1e-4 * scatter(rows.ids))

    def _inputs(self, rows: Rows) -> np.ndarray:
        advice = [self._prior(rows)[:, None]] if self._prior else []
        return np.concatenate([rows.vectors, *advice], axis=1, dtype=np.float32)


class _Kernel:
    """How alike rows are to each landmark. scikit-learn's uses float64, and is far slower."""

    def __init__(self, landmarks: np.ndarray, inputs: np.ndarray) -> None:
        self._centre = inputs.mean(axis=0)
        self._scale = np.float32(np.sqrt(0.5 / (inputs.var(axis=0).sum() + 1e-6)))
        points, squares = self._scaled(landmarks)
        self._terms = np.vstack([2 * points.T, -squares, -np.ones_like(squares)])

    def _scaled(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = (inputs - self._centre) * self._scale
        return points, np.einsum("ij,ij->i", points, points)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        points, squares = self._scaled(inputs)
        # One product gives all three terms of each squared distance.
        values = np.column_stack([points, np.ones_like(squares), squares]) @ self._terms
        return np.asarray(np.exp(np.clip(values, -30, 0, out=values), out=values))


def _ridge(kernel: np.ndarray, among_landmarks: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A weight for each landmark, by Nyström's approximation to kernel ridge regression."""
    spectrum, basis = eigh(among_landmarks, driver="evd")
    whiten = basis / np.sqrt(np.maximum(spectrum, 0) + 1e-3)
    features = kernel @ whiten
    gram = features.T @ features + RIDGE * np.eye(len(whiten))
    fitted = solve(gram, targets.astype(np.float32) @ features, assume_a="pos")
    return np.asarray(whiten @ fitted, np.float32)


class Prior:
    """What an earlier search learned: its guide, corrected where it scored the row itself."""

    def __init__(self, earlier: Examples, rng: np.random.Generator) -> None:
        self._guide = Guide(earlier, rng)
        by_id = np.argsort(earlier.rows.ids)
        targets = earlier.targets()
        self._ids, self._targets = earlier.rows.ids[by_id], (targets - targets.mean())[by_id]

    def __call__(self, rows: Rows) -> np.ndarray:
        promise = self._guide(rows)
        known = among(rows.ids, self._ids)
        promise[known] += self._targets[np.searchsorted(self._ids, rows.ids[known])]
        promise[known] /= 2
        return promise
