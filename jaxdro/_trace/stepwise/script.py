"""A trace, cut at its marks: segments, and the calls, loops and branches that Python runs."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdro._core import marks
from jaxdro._core.versions import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    inner_jaxprs,
    jaxpr_of,
    outside_traces,
    without_dead_code,
)
from jaxdro._trace.stepwise.segments import Compiler, Segment, segment_for
from jaxdro._trace.walker import once_for_each_trace


@dataclasses.dataclass
class Job:
    """One solve, and the Ctrl-C that has ended its main loop, if any."""

    compiler: Compiler
    interruption: KeyboardInterrupt | None = None


Action = Callable[..., Sequence[Any]]
"""(job, *inputs) -> outputs."""


class _Line(NamedTuple):
    """An action, with the places of its inputs and outputs."""

    action: Action
    inputs: list[int]
    outputs: list[int]


def _is_opened(eqn: JaxprEqn) -> bool:
    """Whether Python runs it: because it is marked, or to reach a mark within."""
    name = eqn.primitive.name
    # Under `vmap`, a loop has a condition for each member.
    is_single_loop = name == "while" and not eqn.params["cond_jaxpr"].out_avals[0].shape
    can_open = is_single_loop or name in ("jit", "cond", "debug_callback")
    if marks.is_sealed(eqn) or not can_open:
        return False
    inner = itertools.chain.from_iterable(j.eqns for j in inner_jaxprs(eqn))
    return marks.is_marked(eqn) or any(map(_is_opened, inner))


def _variables(atoms: Iterable[Any]) -> dict:
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))


def _cut_out(jaxpr: Jaxpr, eqns: list[JaxprEqn], needed: dict) -> Jaxpr:
    """What these equations must compute, as a jaxpr over the same variables."""
    made = _variables(var for eqn in eqns for var in eqn.outvars)
    read = _variables(atom for eqn in eqns for atom in eqn.invars)
    inputs = [v for v in read if v not in made]
    outputs = [v for v in made if v in needed]
    return without_dead_code(jaxpr_of(jaxpr, inputs, eqns, outputs), every_input=False)


class Script:
    """The lines of one jaxpr. `segments` are those that it is expected to need."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.segments: list[Segment] = []
        self._is_compiled = False
        self._lines: list[_Line] = []
        self._blank: list[Any] = []
        places: dict[int, int] = {}

        def place(atom: Any) -> int:
            if id(atom) not in places:
                places[id(atom)] = len(places)
                fixed = isinstance(atom, Literal)
                self._blank.append(_placed(atom.val, atom.aval) if fixed else None)
            return places[id(atom)]

        def prepend(action: Action, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
            self._lines.insert(0, _Line(action, [*map(place, inputs)], [*map(place, outputs)]))
            needed.update(_variables(inputs))

        self._inputs = [*map(place, (*jaxpr.constvars, *jaxpr.invars))]
        self._outputs = [*map(place, jaxpr.outvars)]
        # From the last equation to the first, so that each segment knows what later lines read.
        needed = _variables(jaxpr.outvars)
        for opened, backwards in itertools.groupby(reversed(jaxpr.eqns), _is_opened):
            if opened:
                # All its outputs are kept, so that all callers of a function get the same segments.
                for eqn in backwards:
                    if eqn.effects or any(var in needed for var in eqn.outvars):
                        prepend(self._action(eqn), eqn.invars, eqn.outvars)
                continue
            part = _cut_out(jaxpr, list(backwards)[::-1], needed)
            if part.eqns:
                segment = segment_for(part)
                self.segments.append(segment)
                prepend(functools.partial(_execute, segment), part.invars, part.outvars)

    def _action(self, eqn: JaxprEqn) -> Action:
        def call(closed: ClosedJaxpr, expected: bool = True) -> Action:
            script = script_for(closed.jaxpr)
            constants = closed.consts
            if expected:
                self.segments += script.segments
            return lambda job, *inputs: script(job, *constants, *inputs)

        name = eqn.primitive.name
        parameters = eqn.params
        expected = not marks.is_rare(eqn)
        if name == "jit":
            return call(parameters["jaxpr"])
        if name == "cond":
            branches = [call(branch, expected) for branch in parameters["branches"]]
            return lambda job, index, *inputs: branches[int(np.asarray(index))](job, *inputs)
        if name == "while":
            return _Loop(
                going=call(parameters["cond_jaxpr"]),
                body=call(parameters["body_jaxpr"], expected),
                going_constants=parameters["cond_nconsts"],
                body_constants=parameters["body_nconsts"],
                is_interruptible=marks.is_interruptible(eqn),
            )
        return lambda _, *inputs: parameters["callback"](*inputs)

    def __call__(self, job: Job, *inputs: Any) -> list:
        """Compile what is missing, and run."""
        if not self._is_compiled:
            job.compiler.finish(self.segments)
            self._is_compiled = True
        values = self._blank.copy()
        for place, value in zip(self._inputs, inputs, strict=True):
            values[place] = value
        for action, given, made in self._lines:
            results = action(job, *[values[place] for place in given])
            for place, value in zip(made, results, strict=True):
                values[place] = value
        return [values[place] for place in self._outputs]


def _placed(value: Any, aval: Any) -> jax.Array:
    with outside_traces():
        return jax.device_put(np.asarray(value, aval.dtype))


def _execute(segment: Any, _: Job, *inputs: Any) -> Sequence[Any]:
    return segment.executable(*inputs)


@dataclasses.dataclass(frozen=True)
class _Loop:
    """A `while` that Python runs, with the number of constants that each of its functions takes."""

    going: Action
    body: Action
    going_constants: int
    body_constants: int
    is_interruptible: bool

    def __call__(self, job: Job, *inputs: Any) -> Sequence[Any]:
        """The inputs are the condition's constants, those of the body, and the state."""
        constants = self.going_constants + self.body_constants
        for_going = inputs[: self.going_constants]
        for_body = inputs[self.going_constants : constants]
        start = inputs[constants:]
        state = start
        try:
            while not (self.is_interruptible and job.interruption):
                (is_going,) = self.going(job, *for_going, *state)
                if not np.asarray(is_going):
                    break
                state = tuple(self.body(job, *for_body, *state))
        except KeyboardInterrupt as interruption:
            if state is start or not self.is_interruptible:
                raise
            job.interruption = interruption
        return state


@once_for_each_trace
def script_for(jaxpr: Jaxpr) -> Script:
    """Made once for each."""
    return Script(jaxpr)
