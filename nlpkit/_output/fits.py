"""The sentences of a verdict that only a problem of least squares needs. Each may be empty."""

from nlpkit._model.entries import coded
from nlpkit._output.record import Record


def not_finite(result: Record) -> str:
    if (fit := result._layout.fit) is None:
        return ""
    residual, datum = coded(int(result._detail.culprit)), coded(int(result._detail.suspect))
    if datum >= 0:
        spoilt = fit.residual(residual) if residual >= 0 else "a derivative"
        return (
            f"Not finite: the data hold NaN or an infinity at {fit.datum(datum)}, and {spoilt} is "
            "not finite. Drop that point, or put any number in its place and give it a weight of 0."
        )
    if residual >= 0:
        return (
            f"Not finite: {fit.residual(residual)} is NaN or infinite at this point. Look for NaN "
            "in the data at that index. Failing that, start where the model is defined, and keep "
            "log, sqrt and division in their domains with bounds."
        )
    return ""
