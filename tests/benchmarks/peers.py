"""Ipopt and SLSQP on a `Case`, with exact derivatives from JAX.

Each returns a function of the start, which returns (x, verdict, iterations).
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

LIMIT = 1000  # iterations, as for nk.SQP


def on_host(function):
    function = jax.jit(function)
    return lambda *args: np.array(function(*[np.asarray(a, float) for a in args]))


def slsqp(case):
    f, gradient = on_host(case.objective), on_host(jax.grad(case.objective))
    constraints = [
        {"type": kind, "fun": on_host(c), "jac": on_host(jax.jacfwd(c))}
        for kind, c in (("eq", case.eq), ("ineq", case.ineq))
        if c
    ]

    def solve(x0):
        found = minimize(
            f,
            x0,
            jac=gradient,
            method="SLSQP",
            bounds=Bounds(*case.bounds()),
            constraints=constraints,
            options={"maxiter": LIMIT, "ftol": 1e-9},
        )
        return found.x, "optimal" if found.success else "failed", int(found.get("nit", 0))

    return solve


def ipopt(case):
    import casadi as ca

    rows = lambda x: jnp.concatenate(case.rows(x))
    n, (equalities, inequalities) = len(case.x0), map(len, case.rows(np.asarray(case.x0, float)))
    m, dense = equalities + inequalities, ca.Sparsity.dense
    f, g, c, j = map(on_host, (case.objective, jax.grad(case.objective), rows, jax.jacfwd(rows)))
    h = on_host(jax.hessian(lambda x, w, y: w * case.objective(x) + y @ rows(x)))

    class Call(ca.Callback):
        def __init__(self, name, sizes, outputs, function):
            super().__init__()
            self.sizes, self.outputs, self.function = sizes, outputs, function
            self.construct(name, {})

        def get_n_in(self):
            return len(self.sizes)

        def get_n_out(self):
            return len(self.outputs)

        def get_sparsity_in(self, i):
            return dense(self.sizes[i], 1)

        def get_sparsity_out(self, i):
            return self.outputs[i]

        def eval(self, arguments):
            return self.function(*[np.array(a).ravel() for a in arguments])

    upper_hessian = lambda x, p, w, y: [ca.triu(ca.DM(h(x, w[0], y)))]
    values = Call("values", [n, 0], [dense(1, 1), dense(m, 1)], lambda x, p: [f(x), c(x)])
    options = {
        "grad_f": Call("g", [n, 0], [dense(1, 1), dense(n, 1)], lambda x, p: [f(x), g(x)]),
        "jac_g": Call("j", [n, 0], [dense(m, 1), dense(m, n)], lambda x, p: [c(x), j(x)]),
        "hess_lag": Call("h", [n, 0, 1, m], [ca.Sparsity.upper(n)], upper_hessian),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": LIMIT, "bound_relax_factor": 0.0},
    }
    x = ca.MX.sym("x", n)
    nlp = dict(zip("xfg", (x, *values(x, ca.DM(0, 1))), strict=True))
    solver = ca.nlpsol("ipopt", "ipopt", nlp, options)
    lower, upper = case.bounds()
    hi = np.r_[np.zeros(equalities), np.full(inequalities, np.inf)]
    verdicts = {"Infeasible_Problem_Detected": "infeasible", "Diverging_Iterates": "unbounded"}

    def solve(x0, callbacks=(values, options)):  # CasADi does not keep its callbacks alive
        found = solver(x0=x0, lbx=lower, ubx=upper, lbg=np.zeros(m), ubg=hi)
        stats = solver.stats()
        verdict = "optimal" if stats["success"] else verdicts.get(stats["return_status"], "failed")
        return np.array(found["x"]).ravel(), verdict, stats.get("iter_count", 0)

    return solve
