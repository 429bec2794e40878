"""The public instances, checked with HiGHS so that the reader is tested apart from the solver."""

import json

import numpy as np
import pytest

import jaxdro as jd
from tests.support.two_stage import SMPS, highs_value, instance

pytestmark = pytest.mark.filterwarnings("ignore:.*(were normalised|BOUNDS set)")

INDEX = json.loads((SMPS / "index.json").read_text()) if SMPS.is_dir() else {}


def assert_sizes(problem, name):
    assert list(problem.A.shape) == INDEX[name]["first_stage"]
    assert list(problem.W.shape[-2:]) == INDEX[name]["second_stage"]


@pytest.mark.parametrize("name", [name for name in INDEX if INDEX[name].get("optimum")])
def test_optimum(name):
    problem = jd.read_smps(instance(name))
    assert_sizes(problem, name)
    assert problem.scenario_count == INDEX[name]["scenarios"]
    assert highs_value(problem) == pytest.approx(INDEX[name]["optimum"], rel=1e-7)


@pytest.mark.parametrize("name", ["gbd", "lands3"])
def test_the_largest_that_are_listed(name):
    problem = jd.read_smps(instance(name))
    assert_sizes(problem, name)
    assert len(problem.h) == INDEX[name]["scenarios"]
    assert np.sum(problem.probs) == pytest.approx(1)


@pytest.mark.parametrize("name", ["20term", "ssn", "storm"])
def test_those_that_must_be_sampled(name):
    with pytest.raises(ValueError, match="samples=") as refusal:
        jd.read_smps(instance(name))
    assert INDEX[name]["scenarios"] in str(refusal.value)
    assert_sizes(jd.read_smps(instance(name), samples=5), name)


@pytest.mark.parametrize(
    ("name", "cause"), [("multistage_KandW3R", "multi-stage"), ("integer_sslp", "integer")]
)
def test_refusals(name, cause):
    with pytest.raises(ValueError, match=rf"line \d+: .*{cause}"):
        jd.read_smps(instance(name))
