"""Pickles of earlier releases, which name other modules and lack later fields."""

import pickle

import pytest

import jaxdro as jd


@pytest.mark.parametrize(
    ("module", "name"),
    [
        *(
            ("_models.uncertainty", name)
            for name in ("Box", "ConvexSet", "Ellipsoid", "Finite", "Moments", "Samples")
        ),
        ("_models.sets.intersection", "Intersection"),
        ("_models.bounds", "CurvatureEstimate"),
        ("_layers.central_path", "BarrierSolution"),
    ],
)
def test_a_class_is_found_by_its_former_module(module, name):
    assert pickle.loads(f"cjaxdro.{module}\n{name}\n.".encode()) is getattr(jd, name)


def test_no_other_name_is():
    with pytest.raises(AttributeError, match="Budget"):
        pickle.loads(b"cjaxdro._models.uncertainty\nBudget\n.")
