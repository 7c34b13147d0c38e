"""`solve_batch`: one problem, many starts or parameters."""

from typing import Any

import jax

from nlpkit._drivers.batch import chunks, devices, engines
from nlpkit._drivers.batch.members import read_members
from nlpkit._drivers.manual_axes import call_traced
from nlpkit._drivers.setup import check_guess, check_method
from nlpkit._drivers.solve import DEFAULT_METHOD
from nlpkit._methods.interface import Method
from nlpkit._model.arrays import is_traced
from nlpkit._model.prepare import prepare
from nlpkit._model.problem import Problem
from nlpkit._output.result import Result


def solve_batch(
    problem: Problem,
    x0: Any,
    params: Any = None,
    *,
    in_axes: Any = 0,
    method: Method = DEFAULT_METHOD,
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
    members, (guess, first_params) = read_members(x0, params, in_axes)
    model, data = prepare(problem, guess[0], first_params)
    check_method(model, method)
    check_guess(model, guess)
    data = data._replace(params=[])  # each member brings its own

    if sharding := devices.batch_sharding(members):
        return devices.solve_sharded(model, method, data, members, sharding)
    if not is_traced((data, members)):
        return chunks.solve_in_chunks(model, method, data, members, progress)
    key = ("traced batch", method)
    if key not in model.programs:
        model.programs[key] = jax.jit(lambda *args: engines.solve_all(model, method, *args))
    return call_traced(model.programs[key], data, members)
