"""A trace in 32 bits, once promoted, gives what JAX itself does with 64 bits on."""

import jax
import jax.extend.core as jex
import numpy as np
import pytest

from nlpkit._graph.precision import widened
from nlpkit._model.widening import Widening
from tests.graph.operations import OPERATIONS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

BY_TYPE = {"powers", "conversions", "words"}  # with nextafter, a saturating cast and a bitcast


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - BY_TYPE))
def test_each_operation(name):
    function, arrays = OPERATIONS[name], np.random.default_rng(0).normal(size=(2, 4, 5))
    with widened():
        closed = Widening().trace(function, [jax.ShapeDtypeStruct((4, 5), float)] * 2, [function])
    found = jax.jit(jex.jaxpr_as_fun(closed))(*arrays)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(*arrays)), strict=True):
        tolerance = 1e-6 if theirs.dtype == np.float32 else 1e-12
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
