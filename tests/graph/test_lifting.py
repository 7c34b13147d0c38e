"""What is lifted, and that lifting never changes a problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlpkit as nk
from nlpkit._drivers.kinks import arrange
from nlpkit._methods.restarts import Judged
from nlpkit._model.derivatives import standard_form
from nlpkit._model.lifted import Lifted
from nlpkit._model.prepare import prepare
from nlpkit._model.programs import program

relu, norm = jax.nn.relu, jnp.linalg.norm
X, MIXED = np.array([0.5, -1.0, 2.0, 0.3]), np.array([1.0, -1.0, 2.0, 3.0])
square = lambda x: x @ x

# The problem's fields, and how many variables it gains.
GAINS = {
    "a 1-norm": ({"minimize": lambda x: norm(x, 1)}, 4),
    "a worst case of abs": ({"minimize": lambda x: (2 * abs(x) - 1).max()}, 1),
    "a mirror image": ({"maximize": lambda x: jnp.minimum(x, 1).sum() + x.min()}, 5),
    "a row": ({"minimize": square, "subject_to": lambda x: relu(x).sum() <= 1}, 4),
    "a square of a sum": ({"minimize": lambda x: abs(x).sum() ** 2}, 4),
    "a positive variable as weight": ({"minimize": lambda x: x[0] * abs(x[1] - 1), "lower": 0}, 1),
    "a variable of either sign as weight": ({"minimize": lambda x: x[0] * abs(x[1])}, 0),
    "exponentials that may cancel": ({"minimize": lambda x: abs((MIXED * jnp.exp(x)).sum())}, 1),
    "the wrong way": ({"maximize": lambda x: abs(x).sum()}, 0),
    "a negative weight": ({"minimize": lambda x: -2 * abs(x).sum()}, 0),
    "an equality": ({"minimize": square, "subject_to": lambda x: abs(x).sum() == 1}, 0),
    "an equality in nlc": ({"minimize": square, "nlc": lambda x: 1 - x.max(), "nec": 1}, 0),
    "a misfit": ({"minimize": lambda x: square(relu(x) - 1)}, 0),
    "an unknown function": ({"minimize": lambda x: jnp.sin(abs(x)).sum()}, 0),
    "a range": ({"minimize": square, "subject_to": lambda x: abs(x - 1) <= 2}, 0),
    "a sign that the bounds fix": ({"minimize": lambda x: abs(x).sum(), "lower": 0}, 0),
    "the user's gradient": ({"minimize": lambda x: abs(x).sum(), "gradient": jnp.sign}, 0),
}

SMOOTH = {
    "a squared hinge": lambda x: (jnp.maximum(x, 0) ** 2).sum() + (abs(x) ** 3).sum(),
    "softplus and logsumexp": lambda x: jax.nn.softplus(x).sum() + jax.nn.logsumexp(x),
    "a softened norm": lambda x: jnp.sqrt(x @ x + 1e-6) + jnp.sqrt(x[0]),
    "an index in a loop": lambda x: jax.lax.fori_loop(0, 4, lambda i, s: s + x[i] ** 2, 0.0),
    "a linear solve": lambda x: jnp.linalg.solve(jnp.diag(x), MIXED).sum(),
    "a fixed mask": lambda x: jnp.where(MIXED > 0, x, 0).sum(),
}


@pytest.mark.parametrize("name", GAINS)
def test_what_is_lifted(name):
    fields, count = GAINS[name]
    model, _, _ = arrange(*prepare(nk.Problem(**fields), X, None), None)
    assert model.layout.variables.n - X.size == count


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_problem_runs_the_plain_method(name):
    model, data = prepare(nk.Problem(minimize=SMOOTH[name]), X, None)
    assert arrange(model, data, None)[:2] == (model, Judged(nk.SQP()))


STEPS = [
    lambda v, p: abs(v),
    lambda v, p: relu(v),
    lambda v, p: jnp.minimum(v, p),
    lambda v, p: jnp.maximum(v, v[::-1] - p),
    lambda v, p: jnp.clip(v, -1, 1),
    lambda v, p: v.max() - p,
    lambda v, p: v.reshape(2, 2).min(axis=0).repeat(2),
    lambda v, p: p * v,
    lambda v, p: 1 - v,
    lambda v, p: v / p,
    lambda v, p: v * v[0],
    lambda v, p: v**2,
    lambda v, p: 1 / (v + 0.37),
    lambda v, p: jnp.tanh(v),
    lambda v, p: jnp.outer(p, MIXED**2) @ v,
    lambda v, p: jnp.cumsum(v)[np.array([3, 0, 0, 2])],
    lambda v, p: jnp.where(p > 0, v, -v),
    lambda v, p: jnp.sort(v),
]
KINKS, ANY = st.sampled_from(STEPS[:7]), st.sampled_from(STEPS)


@settings(max_examples=20)
@given(st.tuples(ANY, KINKS, ANY, ANY), st.integers(0, 2**16))
def test_lifting_never_changes_the_optimal_value(steps, seed):
    """It cannot, if at every x the least over the new variables is the user's own value."""

    def objective(x, p):
        for step, weights in zip(steps, p, strict=True):
            x = step(x, weights)
        return x.sum()

    rng = np.random.default_rng(seed)
    p = rng.uniform(0.5, 2, (4, 4)) * rng.choice([-1, 1], (4, 4), p=[0.2, 0.8])
    model, _, data = arrange(*prepare(nk.Problem(minimize=objective), X, p), None)
    if not isinstance(model, Lifted):
        return

    def compare(data, x, moves):
        form = standard_form(model, data := model.switched(data), "exact")
        tight = model.tight(data, x)
        points = jax.vmap(form.clip)(tight + jnp.pad(moves, ((0, 0), (X.size, 0))))
        return form.values(tight), jax.vmap(form.values)(points), objective(x, data.params[0])

    # Each new variable moves either way, by a lot or a little, or stays.
    shape = (400, len(model.graph.senses))
    moves = rng.exponential(size=shape) * rng.choice([-1, 0, 0, 1e-2, 1, 1, 10], shape)
    run = program(_call, model, compare)
    for x in rng.normal(size=(5, 4)):
        (f, r), (others, rows), own = jax.device_get(run(data, x, moves * model.graph.senses))
        assert f == pytest.approx(own) and r.min() >= -1e-12
        assert (others[(rows >= 0).all(axis=1)] >= own - 1e-9 * abs(own) - 1e-12).all()


def _call(model, function, *arguments):
    return function(*arguments)
