"""Derivatives of a solution, from its KKT conditions. `docs/sensitivities.md` explains them."""

from nlpkit._drivers.sensitivity.rule import with_derivatives

__all__ = ["with_derivatives"]
