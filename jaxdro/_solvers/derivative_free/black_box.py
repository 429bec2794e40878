"""The memory of a black box: which points are known, which were saved, and the budget."""

import concurrent.futures
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxdro._solvers.derivative_free.evaluations import Evaluations, Matrix, Vector, as_evaluations
from jaxdro._solvers.derivative_free.log import Log
from jaxdro._solvers.derivative_free.simulation import Simulation

Pair = tuple[Vector, Vector]


class WorstSeen(NamedTuple):
    """Each function's greatest finite value at some x, and the xi that gave it. NaN if none."""

    xi: Matrix
    values: Vector

    @property
    def objective(self) -> float:
        """The objective's value."""
        return self.values[0]


class BudgetSpent(Exception):
    """The run wants a point beyond its limit."""


class OffTrack(Exception):
    """The run wants a new point before it has met all the saved ones."""


def key_of(*vectors: Vector) -> bytes:
    """Equal for equal numbers, which −0 and 0 are."""
    return b"".join((vector + 0.0).tobytes() for vector in vectors)


class BlackBox:
    """The objective and the constraints on flat vectors. All read as +inf where a call failed.

    Saved evaluations stay hidden while the run asks for them one after another, so that it retraces
    the run that made them. `recall` and `follow` keep it on that track if it strays a little. If it
    leaves the track, `reveal` makes all the rest known.

    Attributes:
        calls: How often the simulation was run.
        limit: How many points may become known.
        width: The number of functions, which is 1 until a call has shown the constraints.
        hidden: The saved points that the run has not met, by key.
        strayed: Whether the run has differed from the one that saved them.
    """

    def __init__(
        self,
        simulation: Simulation,
        arguments: Callable[[Vector, Vector], tuple],
        sizes: tuple[int, int],
        budget: int,
        log: Log | None,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self.simulation = simulation
        self._arguments = arguments
        self._sizes = sizes
        self._log = log
        self._executor = executor
        self.calls = 0
        self.limit = budget
        self.width = 1
        self.hidden: dict[bytes, Pair] = {}
        self.strayed = False
        self._loaded: dict[bytes, Vector] = {}
        self._loaded_designs = np.zeros((0, sizes[0]))
        self._saved: dict[bytes, Vector] = {}
        self._values: dict[bytes, Vector] = {}
        self._points: list[Pair] = []
        self._designs: dict[bytes, Vector] = {}
        self._by_x: dict[bytes, dict[bytes, Vector]] = defaultdict(dict)
        self._by_xi: dict[bytes, list[tuple[Vector, Vector]]] = defaultdict(list)
        self._varying: set[int] = set()

    @property
    def used(self) -> int:
        """How many points are known, saved or new."""
        return len(self._values)

    @property
    def varies(self) -> np.ndarray:
        """Whether each function has been seen to depend on xi."""
        return np.array([j in self._varying for j in range(self.width)])

    def evaluations(self) -> Evaluations:
        """All that was ever evaluated, including what earlier runs saved."""
        return as_evaluations(list(self._saved.values()), *self._sizes)

    def load(self, resumed: Iterable[Vector], unround: Callable[[Vector], Pair | None]) -> int:
        """Take the log's rows and these. Returns how many are of no use to this problem.

        `unround` gives the point that a row stands for, if there is one.
        """
        for row in self._log.rows if self._log else ():
            self._keep(row)
        for row in resumed:
            if self._keep(row) and self._log:
                self._log.append(row)
        unusable = 0
        for key, row in self._saved.items():
            outputs = self._outputs(key)
            pair = None if outputs is None else unround(row)
            if pair is None:
                unusable += 1
            else:
                unrounded_key = self._key(*pair)
                self.hidden.setdefault(unrounded_key, pair)
                self._loaded.setdefault(unrounded_key, outputs)
        self._loaded_designs = np.reshape(
            [x for x, _ in self.hidden.values()], (-1, self._sizes[0])
        )
        return unusable

    def recall(self, x: Vector, error: Vector) -> Vector:
        """While rows are hidden, the nearest saved design within this error of x. Else x."""
        if not self.hidden:
            return x
        misses = np.max(np.abs(self._loaded_designs - x) / (error + np.finfo(float).tiny ** 0.5), 1)
        self.strayed |= misses.min() > 0
        return self._loaded_designs[misses.argmin()] if misses.min() <= 1 else x

    def follow(self, x: Vector) -> None:
        """Make the next hidden rows known, as long as they are at this x."""
        while self.hidden and np.array_equal(self._next_hidden_design(), x):
            key = next(iter(self.hidden))
            self._learn(*self.hidden.pop(key), self._loaded[key])

    def reveal(self) -> None:
        """Make every hidden row known."""
        while self.hidden:
            self.follow(self._next_hidden_design())

    def evaluate(self, pairs: Iterable[Pair]) -> Matrix:
        """The values at independent points. Raises `BudgetSpent` after those that it can afford."""
        keyed = [(self._key(*pair), pair) for pair in pairs]
        wanted = list({key: pair for key, pair in keyed if key not in self._values}.items())
        afforded = wanted[: max(self.limit - self.used, 0)]
        new = [pair for key, pair in afforded if self._outputs(key) is None]
        if new and len(self.hidden) > sum(key in self.hidden for key, _ in afforded):
            self.strayed = True
            raise OffTrack
        self._call(new)
        afforded_keys = {key for key, _ in afforded}
        for key, pair in keyed:
            if key in self._values or key in afforded_keys:
                self._learn(*pair, self._values[key] if key in self._values else self._outputs(key))
                self.hidden.pop(key, None)
        if len(afforded) < len(wanted):
            raise BudgetSpent
        return self._stacked([self._values[key] for key, _ in keyed])

    def over(self, x: Vector, scenarios: Iterable[Vector]) -> Matrix:
        """The values at one x."""
        return self.evaluate((x, xi) for xi in scenarios)

    def designs(self) -> list[Vector]:
        """Every x that has a value, in the order in which they came."""
        return list(self._designs.values())

    def table(self) -> tuple[Matrix, Matrix, Matrix]:
        """The x, xi and values of every known point."""
        x, xi = map(np.array, zip(*self._points, strict=True))
        return x, xi, self._stacked(list(self._values.values()))

    def asked_at(self, x: Vector) -> int:
        """How many xi were evaluated for this x."""
        return len(self._by_x[key_of(x)])

    def seen_at(self, x: Vector) -> tuple[Matrix, Matrix]:
        """The xi whose values at this x are known, and those values."""
        asked = self._by_x[key_of(x)]
        scenarios = np.reshape(list(asked.values()), (-1, self._sizes[1]))
        return scenarios, self._stacked([self._values[key] for key in asked])

    def worst_seen(self, x: Vector) -> WorstSeen:
        """Among the calls at x that did not fail."""
        xi, values = self.seen_at(x)
        xi = xi[values[:, 0] < np.inf]
        values = values[values[:, 0] < np.inf]
        if not len(values):
            unknown = np.full((self.width, xi.shape[1]), np.nan)
            return WorstSeen(unknown, np.full(self.width, np.nan))
        return WorstSeen(xi[values.argmax(0)], values.max(0))

    def worst_scenarios(self, designs: Iterable[Vector]) -> list[Vector]:
        """Each xi that is the worst seen at one of these, for a function that depends on xi."""
        found = (xi for x in designs for xi in self.worst_seen(x).xi[self.varies])
        return list({key_of(xi): xi for xi in found}.values())

    def exceeds(self, x: Vector, thresholds: Vector) -> np.ndarray:
        """Whether each function was seen above its threshold at x."""
        return self.worst_seen(x).values > thresholds

    def spreads(self, x: Vector) -> Vector:
        """How much each function was seen to vary with xi at x."""
        _, values = self.seen_at(x)
        return np.ptp(values[values[:, 0] < np.inf], axis=0)

    def seen_for(self, xi: Vector) -> tuple[Matrix, Matrix]:
        """The x whose values for this xi are known, and those values."""
        known = self._by_xi[key_of(xi)]
        points = np.reshape([x for x, _ in known], (-1, self._sizes[0]))
        return points, self._stacked([values for _, values in known])

    def _next_hidden_design(self) -> Vector:
        x, _ = next(iter(self.hidden.values()))
        return x

    def _key(self, x: Vector, xi: Vector) -> bytes:
        return key_of(x, xi)

    def _stacked(self, rows: list[Vector]) -> Matrix:
        full = [row if len(row) == self.width else np.full(self.width, np.inf) for row in rows]
        return np.reshape(full, (-1, self.width))

    def _outputs(self, key: bytes) -> Any:
        """What a saved row tells this run, or None if there is none or it lacks the constraints."""
        if key in self._loaded or key not in self._saved:
            return self._loaded.get(key)
        outputs = self._saved[key][sum(self._sizes) :]
        if not np.isfinite(outputs[0]):
            return np.full(1, np.inf)
        if self.simulation.constraints is None:
            return outputs[:1]
        return outputs if len(outputs) > 1 else None

    def _keep(self, row: Vector) -> bool:
        """Whether it adds anything."""
        x, xi, _ = np.split(row, np.cumsum(self._sizes))
        key = self._key(x, xi)
        is_longer = len(row) > len(self._saved.get(key, ()))
        if is_longer:
            self._saved[key] = row
        return is_longer

    def _learn(self, x: Vector, xi: Vector, outputs: Vector) -> None:
        key = self._key(x, xi)
        if key not in self._values:
            self._values[key] = outputs
            self.width = max(self.width, len(outputs))
            self._points.append((x, xi))
            self._index(x, xi, outputs)
        self._designs.setdefault(key_of(x), x)
        asked = self._by_x[key_of(x)]
        asked[key] = xi
        if outputs[0] < np.inf:
            known = (self._values[other] for other in asked)
            first = next(values for values in known if values[0] < np.inf)
            self._varying.update(np.flatnonzero(first != outputs).tolist())

    def _index(self, x: Vector, xi: Vector, outputs: Vector) -> None:
        self._by_xi[key_of(xi)].append((x, outputs))

    def _save(self, pair: Pair, outputs: Vector) -> None:
        if self.simulation.constraints is not None and np.isfinite(outputs[0]):
            if len(outputs) == 1:
                raise ValueError("`constraints` returned no numbers. Leave it out.")
            count = max(map(len, self._saved.values()), default=0) - sum(self._sizes) - 1
            if count > 0 and count != len(outputs) - 1:
                raise ValueError(
                    f"`constraints` returned {len(outputs) - 1} numbers, but earlier evaluations "
                    f"have {count}."
                )
        row = np.concatenate([*pair, outputs])
        self._saved[self._key(*pair)] = row
        if self._log:
            self._log.append(row)

    def _call(self, pairs: list[Pair]) -> None:
        self.calls += len(pairs)
        tasks = [(pair, (self._arguments(*pair), self._arguments(*pair))) for pair in pairs]
        self.simulation.run_all(tasks, self._save, self._executor)
