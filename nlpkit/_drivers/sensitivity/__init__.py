"""Derivatives of a solution, from its KKT conditions. `docs/sensitivities.md` explains them."""

from nlpkit._drivers.sensitivity.rule import differentiable, with_derivatives

__all__ = ["differentiable", "with_derivatives"]
