"""`nk.minimize`: the arguments and the result of `scipy.optimize.minimize`, without SciPy."""

from nlpkit._scipy.minimize import minimize

__all__ = ["minimize"]
