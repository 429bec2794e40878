"""The search for a better basin, by one surrogate of all the values, in x and xi together."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxdro._solvers.derivative_free.algebra import first_apart
from jaxdro._solvers.derivative_free.evaluations import Matrix, Vector
from jaxdro._solvers.derivative_free.gaussian_process import GaussianProcess
from jaxdro._solvers.derivative_free.method import Context, LocalSolve

# The designs and the xi that each call is chosen from, and the newest points that the surrogate
# holds. They bound the time for a call, which grows as the cube of the last.
_CANDIDATES = 96
_SCENARIOS = 48
_MOST_POINTS = 250
# Each design minimises a lower confidence bound, so many deviations below the mean, in turn.
_CONFIDENCE_WIDTHS = (8.0, 3.0, 1.0, 0.0)
# Its xi maximises an upper bound, at the usual two deviations.
_UPPER_WIDTH = 2
# The metric is fitted again when the points have grown by this factor.
_GROWTH = 1.2
# At first, values are taken to be related over a few units.
_FIRST_METRIC = 0.3
# Rounds of candidates around the leader, to find the surrogate's minimiser.
_REFINEMENTS = 8
# A peak in xi is the highest within this share of the set's diameter.
_PEAK_WIDTH = 1 / 6
# Candidates lie from so near to so far from the leader, in units. A wide draw keeps one in six.
_NEAREST = 0.01
_FARTHEST = 3
_THINNING = 6
# The merits are scaled by the distance between these quantiles, which outliers do not move.
_QUANTILES = 0.1, 0.5


class Explorer:
    """StableOpt: x minimises a lower confidence bound, and xi maximises an upper one."""

    def __init__(self, context: Context, run: LocalSolve) -> None:
        self._context = context
        self._merit = run.iterate.merit
        self._origin = run.x
        self._unit = np.where(context.domain.free, context.domain.unit, 1)
        self._xi = context.region.spread(context.rng, _SCENARIOS)
        self._w = context.region.coordinates(self._xi)
        self._metric = _FIRST_METRIC * np.eye(len(run.x) + self._w.shape[1])
        self._fitted = 0
        self._turn = 0
        self._leader = np.zeros(len(run.x))
        self._update()

    def spend(self, calls: int) -> None:
        """Evaluate so many points, unless it keeps meeting known ones."""
        box = self._context.box
        end = box.used + calls
        for _ in range(calls * len(_CONFIDENCE_WIDTHS)):
            if box.used < end:
                self._sample()

    def _sample(self) -> None:
        width = _CONFIDENCE_WIDTHS[self._turn % len(_CONFIDENCE_WIDTHS)]
        self._turn += 1
        steps = self._candidates(wide=width > 0)
        means, worst = self._worst_cases(steps)
        self._leader = steps[means.argmin()]
        lower_bounds = means - width * self._process.deviation(np.column_stack([steps, worst]))
        step = steps[lower_bounds.argmin()]
        pairs = self._pairs(step[None])
        upper_bounds = self._process.mean(pairs) + _UPPER_WIDTH * self._process.deviation(pairs)
        self._context.box.over(self._design(step), self._xi[[upper_bounds.argmax()]])
        self._update()

    def best(self) -> Vector:
        """The surrogate's robust minimiser."""
        for wide in (True, *[False] * _REFINEMENTS):
            steps = self._candidates(wide=wide)
            self._leader = steps[self._worst_cases(steps)[0].argmin()]
        return self._design(self._leader)

    def peaks(self, x: Vector) -> Matrix:
        """The surrogate's highest local maxima in xi."""
        means = self._process.mean(self._pairs((x - self._origin)[None] / self._unit))
        gaps = cdist(self._w, self._w)
        rivals = (gaps < gaps.max() * _PEAK_WIDTH) & (means > means[:, None])
        peaks = [i for i in np.argsort(-means) if not rivals[i].any()]
        return self._xi[peaks[: len(x) + 2]]  # At most n + 1 can be active, and one is spare.

    def _design(self, step: Vector) -> Vector:
        domain = self._context.domain
        return np.clip(self._origin + step * self._unit, domain.lower, domain.upper)

    def _pairs(self, steps: Matrix) -> Matrix:
        return np.column_stack([steps.repeat(len(self._w), 0), np.tile(self._w, (len(steps), 1))])

    def _worst_cases(self, steps: Matrix) -> tuple[Vector, Matrix]:
        means = self._process.mean(self._pairs(steps)).reshape(len(steps), -1)
        return means.max(1), self._w[means.argmax(1)]

    def _candidates(self, wide: bool) -> Matrix:
        """Around the leader at every scale and, if `wide`, well beyond the better designs."""
        rng = self._context.rng
        n = len(self._leader)
        lengths = np.geomspace(_NEAREST, _FARTHEST, _CANDIDATES)[:, None]
        steps = self._leader + lengths * rng.normal(size=(_CANDIDATES, n)) / np.sqrt(n)
        if wide:
            reach = 2 * (np.linalg.norm(self._good.std(0)) + 2) * rng.uniform(size=lengths.shape)
            anchors = self._good[rng.integers(len(self._good), size=_CANDIDATES)]
            far = anchors + reach * rng.normal(size=anchors.shape) / np.sqrt(n)
            steps = np.vstack([steps[::_THINNING], far])
        steps = np.vstack([self._leader, steps])
        return (self._design(steps) - self._origin) / self._unit

    def _update(self) -> None:
        box = self._context.box
        region = self._context.region
        x, xi, values = box.table()
        merits = np.array([self._merit(*row) for row in zip(x, values, strict=True)])
        finite = merits[merits < np.inf]
        merits = np.minimum(merits, finite.max())
        points = np.column_stack([(x - self._origin) / self._unit, region.coordinates(xi)])
        # Far designs can be worse by many orders, and would drown the differences that matter.
        low, middle = np.quantile(finite, _QUANTILES)
        heights = np.arcsinh((merits - low) / (middle - low or 1))
        steps = points[:, : len(self._unit)]
        apart = first_apart(steps, 1)
        self._good = steps[apart][heights[apart] <= np.median(heights[apart])]
        self._process = GaussianProcess(
            points[-_MOST_POINTS:], heights[-_MOST_POINTS:], self._metric
        )
        if len(points) >= _GROWTH * self._fitted:
            self._process = self._process.refitted()
            self._fitted = len(points)
            self._metric = self._process.metric
