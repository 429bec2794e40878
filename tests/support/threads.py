"""Finds batched LAPACK calls that a compiled CPU program may run at the same time."""

import functools
import itertools
import re

import jax


def overlapping_calls(function, *args, batch):
    """Pairs of calls on `batch` or more matrices, where neither waits for the other."""
    bodies, current = {}, None
    for line in jax.jit(function).lower(*args).compile().as_text().splitlines():
        if header := re.match(r"(?:ENTRY )?(%\S+) \(.*\{$", line):
            current = bodies[header[1]] = {}
        elif instruction := re.match(r"\s+(?:ROOT )?(%\S+) = (.*)", line):
            current[instruction[1]] = instruction[2]

    def uses(text):
        return re.findall(r"%[\w.\-]+", text)

    @functools.cache
    def call_in(text):
        if re.match(rf"\(?\w+\[[\d,]*\b{batch},\d+,\d+.*\"lapack_", text):
            return re.search(r'"(lapack_\w+)', text)[1] + str(re.findall(r'op_name="(.*?)"', text))
        inner = (call_in(t) for name in uses(text) for t in bodies.get(name, {}).values())
        return next(filter(None, inner), None)

    pairs = []
    for body in bodies.values():
        calls, awaited = [name for name, text in body.items() if call_in(text)], {}
        for name, text in body.items():
            awaited[name] = {name}.intersection(calls).union(
                *(awaited.get(n, ()) for n in uses(text))
            )
        pairs += [
            (call_in(body[first]), call_in(body[second]))
            for first, second in itertools.combinations(calls, 2)
            if first not in awaited[second]
        ]
    return pairs
