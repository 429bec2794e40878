"""What the modules share: turning their arguments into settings, and printing them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax

from jaxdro._core.checks import Numbers, Range, parameter
from jaxdro.nn._settings import Fixed, Learned, Schedule, Scheduled, Setting


class Module(eqx.Module):
    """A module whose fields are private, since they hold settings and not values."""

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        parts = [f"{name.lstrip('_')}={x!r}" for name, x in fields.items() if x is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


class Choices:
    """Which of a module's numbers the user asked to learn or to schedule.

    Args:
        ranges: The numbers that may move, with their allowed values.
        learn: The names of those to train.
        schedules: By name, those that replace a number inside a set.
    """

    def __init__(
        self,
        ranges: Mapping[str, Range],
        learn: str | Sequence[str] = (),
        schedules: Mapping[str, Schedule] | None = None,
    ) -> None:
        names = (learn,) if isinstance(learn, str) else learn
        if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
            raise TypeError(f"`learn` must be a name or a sequence of names, got {learn!r:.80}.")
        self._ranges = ranges
        self._learn = names
        self._schedules = schedules or {}
        offer = f"What can be learned or scheduled here: {', '.join(ranges) or 'nothing'}."
        for name in names:
            if name not in ranges:
                raise ValueError(f"`learn` names {name!r}. {offer}")
        for name, schedule in self._schedules.items():
            if name not in ranges:
                raise TypeError(f"Unexpected argument `{name}`. {offer}")
            if not callable(schedule):
                raise TypeError(
                    f"`{name}` must be a schedule, a function of the step, got {schedule!r:.80}. "
                    "A number belongs in the set."
                )

    def setting(self, name: str, given: Numbers | Schedule) -> Setting:
        """One argument as a setting."""
        allowed = self._ranges.get(name)
        if callable(given) and allowed is not None:
            if name in self._learn:
                raise ValueError(f"`{name}` has a schedule, so `learn` cannot name it too.")
            scheduled = Scheduled(name, given, allowed)
            scheduled.value()  # A schedule that starts out of range is refused now.
            return scheduled
        value = parameter(name, given, allowed)  # type: ignore[arg-type]
        if name in self._learn:
            return Learned(name, value, self._ranges[name])
        return Fixed(name, value)

    def settings(self, held: eqx.Module) -> Any:
        """A set with each of its leaves as a setting."""

        def convert(path: tuple, leaf: Any) -> Any:
            if callable(leaf):  # The inequalities of a set.
                return leaf
            name = path[-1].name
            if any(getattr(key, "name", None) == "support" for key in path):
                return Fixed(name, parameter(name, leaf))  # Its radius is not the ball's.
            setting = self.setting(name, self._schedules.get(name, leaf))
            if name not in self._schedules:
                return setting
            shape = setting.value().shape
            if shape != leaf.shape:
                raise ValueError(
                    f"The schedule for `{name}` returns shape {shape}, expected {leaf.shape}, "
                    "the shape of what it replaces."
                )
            return setting

        return jax.tree.map_with_path(convert, held)
