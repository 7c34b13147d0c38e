"""`solve_batch`: one problem, many starts or parameters."""

from typing import Any

import jax

from nlpkit._drivers.batch.axes import Inputs, read_axes
from nlpkit._drivers.batch.dispatch import solve_members
from nlpkit._drivers.batch.members import Members
from nlpkit._drivers.kinks import arrange, for_the_user, widened
from nlpkit._drivers.setup import check_guess
from nlpkit._methods.interface import Method
from nlpkit._model.labels import labelled
from nlpkit._model.model import Data, Model
from nlpkit._model.parameters import is_array
from nlpkit._model.prepare import looking_again, prepare
from nlpkit._model.problem import Problem
from nlpkit._output.boundary import in_float64
from nlpkit._output.result import Result
from nlpkit._runtime.relay import relayed


@labelled
@in_float64
@looking_again
def solve_batch(
    problem: Problem,
    x0: Any,
    params: Any = None,
    *,
    in_axes: Any = 0,
    method: Method | None = None,
    progress: bool = False,
) -> Result:
    """Solve a problem for many starts or parameters. Every field of the result gets an axis.

    Each member gets the answer that `solve` gives it, up to rounding, and one that fails or
    holds NaN does not affect the others. On the CPU the batch runs in chunks on every core, and
    a new batch size needs no new compilation. Inputs that are sharded along the batch are
    solved where they lie. Works inside `jax.jit` and under JAX's derivatives too.

    Args:
        problem: What to solve.
        x0: The starts, or the `Result` of an earlier solve or batch as a warm start.
        params: Any pytree, passed to every function as its second argument.
        in_axes: The batch axis of `(x0, params)`, as in `jax.vmap`. `(None, 0)` shares one start,
            and `(0, None)` one set of parameters.
        method: As in `solve`.
        progress: Show a progress bar. Needs tqdm, and has no effect inside `jax.jit`.

    Example:
        ```python
        problem = nk.Problem(maximize=lambda x, p: x.sum(), subject_to=lambda x, p: x @ x <= p)
        results = nk.solve_batch(problem, [0.0, 0.0], jnp.arange(1.0, 101.0), in_axes=(None, 0))
        assert results.x.shape == (100, 2) and results.success.all()
        ```
    """
    inputs = read_axes(x0, params, in_axes)
    guess, first_params = inputs.first
    prepared = prepare(problem, guess[0], first_params)
    model, method, data = arrange(*prepared, method)
    check_guess(prepared[0], guess)
    members = lambda ticket: _members(model, data._replace(ticket=ticket), inputs)
    solve = lambda ticket: solve_members(model, method, members(ticket), progress)
    return for_the_user(*prepared, relayed(model.boxes, solve))


def _members(model: Model, data: Data, inputs: Inputs) -> Members:
    (guess, params), (own_guess, own_params) = inputs.whole, inputs.is_own
    leaves = zip(jax.tree.leaves(params), jax.tree.leaves(own_params), strict=True)
    arrays = [(leaf, is_own) for leaf, is_own in leaves if is_array(leaf)]
    own_data = jax.tree.map(lambda _: False, data)._replace(params=[own for _, own in arrays])
    data = data._replace(params=[array for array, _ in arrays])
    if guess is not (wider := widened(model, guess)):  # the multipliers are all batched alike
        guess, is_batch = wider, own_guess[1][0]  # type: ignore[index]
        own_guess = own_guess[0], jax.tree.map(lambda _: is_batch, wider[1])
    return Members.of((data, guess), (own_data, own_guess))
