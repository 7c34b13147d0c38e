"""Sequential quadratic programming."""

from nlpkit._methods.sqp.method import SQP

__all__ = ["SQP"]
