"""Pickles may name `Intersection` by this module. It is defined beside `Region`, for `a & b`."""

from jaxdro._core.moved import keep_for_pickles

keep_for_pickles(__name__, "Intersection")
