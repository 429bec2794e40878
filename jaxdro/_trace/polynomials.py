"""Polynomials in unknowns that are numbered: enough algebra to see that one divides another."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable

Monomial = tuple[int, ...]
"""The numbers of its unknowns, falling, each as often as its power."""
Polynomial = dict[Monomial, float]

# Terms cancel if this share of them is left, as when 3·0.1 − 0.3 has been through float32.
_CANCELLED = 1e-6


def constant(number: float) -> Polynomial:
    """That number."""
    return {(): number} if number else {}


def unknown(number: int) -> Polynomial:
    """The unknown with that number."""
    return {(number,): 1.0}


def _collected(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    parts = collections.defaultdict(list)
    for monomial, coefficient in terms:
        parts[monomial].append(coefficient)
    return {
        monomial: sum(own)
        for monomial, own in parts.items()
        if abs(sum(own)) > _CANCELLED * max(map(abs, own))
    }


def add(first: Polynomial, second: Polynomial) -> Polynomial:
    """The sum."""
    return _collected([*first.items(), *second.items()])


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    """The product."""
    pairs = itertools.product(first.items(), second.items())
    return _collected((tuple(sorted(m + n, reverse=True)), a * b) for (m, a), (n, b) in pairs)


def negate(polynomial: Polynomial) -> Polynomial:
    """Its negative."""
    return multiply(constant(-1), polynomial)


def subtract(first: Polynomial, second: Polynomial) -> Polynomial:
    """The difference."""
    return add(first, negate(second))


def _leading(polynomial: Polynomial) -> Monomial:
    """In the graded lexicographic order."""
    return max(polynomial, key=lambda monomial: (len(monomial), monomial))


def divide(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """The quotient, or None if there would be a remainder."""
    if not divisor:
        return None
    lead = _leading(divisor)
    quotient: Polynomial = {}
    while dividend:
        top = _leading(dividend)
        powers = collections.Counter(top)
        powers.subtract(lead)
        if any(power < 0 for power in powers.values()):
            return None
        term = {tuple(sorted(powers.elements(), reverse=True)): dividend[top] / divisor[lead]}
        quotient |= term
        dividend = subtract(dividend, multiply(term, divisor))
        dividend.pop(top, None)
    return quotient


def ratio(first: Polynomial, second: Polynomial) -> float | None:
    """The number other than 0 by which the first is a multiple of the second, if there is one."""
    quotient = divide(first, second) or {}
    return quotient[()] if quotient.keys() == {()} else None


def substitute(polynomial: Polynomial, replace: Callable[[int], Polynomial]) -> Polynomial:
    """With replace(number) for each unknown."""
    terms = (
        functools.reduce(multiply, map(replace, monomial), constant(coefficient))
        for monomial, coefficient in polynomial.items()
    )
    return functools.reduce(add, terms, {})


def _without_constant(polynomial: Polynomial) -> Polynomial:
    return {monomial: coefficient for monomial, coefficient in polynomial.items() if monomial}


def sign_where_positive(polynomial: Polynomial, other: Polynomial) -> int:
    """Its sign wherever `other` is above 0, if it is a·other + b with a·b ≥ 0. Otherwise 0."""
    slope = ratio(_without_constant(polynomial), _without_constant(other))
    if slope is None:
        return 0
    offset = subtract(polynomial, multiply(constant(slope), other)).get((), 0)
    return int(math.copysign(1, slope)) if slope * offset >= 0 else 0
