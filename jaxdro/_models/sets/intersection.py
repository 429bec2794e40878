"""Pickles may name `Intersection` by this module. It is defined beside `Region`, for `a & b`."""

from jaxdro._models.region import Intersection

__all__ = ["Intersection"]
