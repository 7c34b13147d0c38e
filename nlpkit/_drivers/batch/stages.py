"""A batch from the host, with a further pass for the members that want a later stage."""

import operator

import jax
import numpy as np

from nlpkit._drivers.batch.chunks import replace_rows, solve_in_chunks
from nlpkit._drivers.batch.members import Members
from nlpkit._drivers.batch.resident import home_of, solve_resident
from nlpkit._drivers.stages import wants
from nlpkit._methods.interface import Method, later_stages
from nlpkit._model.model import Model
from nlpkit._output.result import Result, unpackage


def solve_in_stages(model: Model, method: Method, members: Members, progress: bool) -> Result:
    home = home_of(members)
    is_host = jax.default_backend() == "cpu" and home in (None, jax.local_devices()[0])
    solve = solve_in_chunks if is_host else solve_resident
    results = solve(model, method, members, progress)
    results = results if home is None else jax.device_put(results, home)
    for stage in later_stages(method):
        if (which := np.flatnonzero(wants(results, stage))).size:
            results = jax.tree.map(np.array, results)
            before = unpackage(jax.tree.map(operator.itemgetter(which), results))
            later = solve(model, stage, members.resumed(which, before), progress)
            replace_rows(results, which, later)
            results = jax.device_put(results, home)
    return results
