from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._core.versions import enable_x64
from tests.support import nn_model

VERSION_1 = Path(nn_model.__file__).with_name("nn_model_v1.eqx")


def test_a_file_of_format_version_1_opens(default_precision):
    """The file is never written again: a change that fails here breaks users' checkpoints."""
    with VERSION_1.open("rb") as file:
        model = eqx.tree_deserialise_leaves(file, nn_model.build(0.5))
        assert not file.read()
    for found, expected in zip(*map(jax.tree.leaves, (model, nn_model.trained())), strict=True):
        assert np.all(found == expected)
    np.testing.assert_allclose(model[0].ambiguity.tail, 1 / (1 + 3 * np.e), rtol=1e-6)
    assert (model[0].ambiguity.mean_weight, model[1].ambiguity.radius) == (0.125, 0.125)
    np.testing.assert_array_equal(model[3].ambiguity.cost, [[0, 1], [2, 0]])


def test_fixed_numbers_saved_in_one_precision_open_in_the_other(tmp_path):
    with enable_x64(False):
        eqx.tree_serialise_leaves(tmp_path / "layer", jd.nn.Simplex(upper=[0.1, 0.7, 0.2]))
    layer = eqx.tree_deserialise_leaves(tmp_path / "layer", jd.nn.Simplex(upper=np.ones(3)))
    np.testing.assert_allclose(layer(np.zeros(3)), [0.1, 0.7, 0.2], rtol=1e-14)
    short = eqx.tree_deserialise_leaves(tmp_path / "layer", jd.nn.Simplex(upper=np.ones(2)))
    with pytest.raises(ValueError, match="`upper` was loaded with 3 entries"):
        short(np.zeros(2))
