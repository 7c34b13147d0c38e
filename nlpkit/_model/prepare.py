"""From a call's arguments to a model and its data. Tracing happens once per problem and shape."""

import threading
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from nlpkit._model.arrays import is_traced, namespace, working_dtype
from nlpkit._model.blc import Linear, split_blc
from nlpkit._model.model import Data, Model
from nlpkit._model.parameters import Parameters
from nlpkit._model.problem import Functions, Problem
from nlpkit._model.snapshot import Snapshot
from nlpkit._model.variables import Variables

_MODELS_KEPT = 64  # with their compiled programs; the least recently used goes first
_models: OrderedDict[Any, tuple[Model, Snapshot]] = OrderedDict()
_lock = threading.RLock()


def prepare(problem: Problem, x: Any, params: Any) -> tuple[Model, Data]:
    """`x` comes from `as_start` and `params` from `as_params`. A wrong model raises here."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"The first argument must be an nk.Problem, not {type(problem).__name__}. Write "
            "nk.Problem(minimize=f, subject_to=...)."
        )
    variables = Variables.of(x)
    if variables.n == 0:
        raise ValueError("x0 holds no variables. Give a start with at least one number.")
    parameters, arrays = Parameters.split(params)
    linear = _linear(problem, variables)

    def sample() -> list[np.ndarray]:
        def known(value: Any, otherwise: float) -> np.ndarray:
            traced = is_traced(value)
            return np.full(value.shape, otherwise, value.dtype) if traced else np.array(value)

        start = np.nan_to_num(known(variables.flatten(x), 1), nan=1)
        start = np.clip(start, known(linear.lower, -np.inf), known(linear.upper, np.inf))
        return [start, *(known(array, 1) for array in arrays)]

    functions = Functions.of(problem)
    key = (functions, variables, parameters, len(linear.lo), working_dtype())
    with _lock:
        model, snapshot = _models.pop(key, (None, None))
        if model is None or snapshot != _snapshot(model, functions):
            model = Model(problem, variables, parameters, sample)
            snapshot = _snapshot(model, functions)
        assert snapshot is not None
        if not is_traced(model.graph.captured):  # a tracer must not outlive its transformation
            _models[key] = model, snapshot
            while len(_models) > _MODELS_KEPT:
                _models.popitem(last=False)
    return model, Data(linear, arrays, model.graph.captured)


def _snapshot(model: Model, functions: Functions) -> Snapshot:
    """A black box is left out, since it reads its globals afresh at every call."""
    boxes = [
        model.sense if r == "objective" else r for r, f in model.functions.items() if f.failure
    ]
    return Snapshot([function for name, function in functions.fields.items() if name not in boxes])


def check_start(x: Any) -> None:
    """Refuse a start that is known to hold NaN or an infinity."""
    if is_traced(x) or all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(x)):
        return
    variables = Variables.of(x)
    flat = variables.flatten(jax.tree.map(np.asarray, x))
    j = int(np.argmin(np.isfinite(flat)))
    raise ValueError(
        f"x0 is {flat[j]} at {variables.name(j)}. Start every variable at a finite number."
    )


def _linear(problem: Problem, variables: Variables) -> Linear:
    """The bounds and linear rows, which are kept on the problem for its next solve."""
    key = (variables, working_dtype())
    kept_key, kept = vars(problem).get("_linear", (None, None))
    if kept_key == key:
        return kept
    blc = split_blc(problem.blc, variables.n)
    lower = variables.flatten_bound(problem.lower, "lower", -np.inf)
    upper = variables.flatten_bound(problem.upper, "upper", np.inf)
    lower = namespace(lower, blc.lower).maximum(lower, blc.lower)
    upper = namespace(upper, blc.upper).minimum(upper, blc.upper)
    if not is_traced((lower, upper)):
        for j in np.flatnonzero(lower > upper):
            sources = "lower or upper" if problem.blc is None else "lower, upper or blc"
            raise ValueError(
                f"The lower bound of {variables.name(int(j))} is {lower[j]:g}, above its upper "
                f"bound {upper[j]:g}. Mend {sources}."
            )
    with np.errstate(over="ignore"):  # a bound of 1e300 is no bound in float32
        linear = Linear(*(a.astype(key[1]) for a in blc._replace(lower=lower, upper=upper)))
    if not is_traced(linear):
        vars(problem)["_linear"] = key, linear
    return linear
