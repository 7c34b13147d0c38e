"""The table that `log=True` prints."""

from nlpkit._output.result import Iterate

_HEADER = "iteration  evaluations        objective  violation  optimality      step"


def log_lines(iterate: Iterate, step: float, member: tuple[int, ...]) -> str:
    """One row, under the header if it is the first. `member` is its index under `vmap`."""
    moved = f"{step:10.1e}" if iterate.iteration else ""
    row = (
        f"{iterate.iteration:9d}{iterate.evaluations:13d}{iterate.objective + 0.0:17.8e}"
        f"{iterate.violation:11.1e}{iterate.optimality:12.1e}{moved}"
    )
    header = _HEADER
    if member:
        header, row = f"member  {header}", f"{','.join(map(str, member)):>6}  {row}"
    return row if iterate.iteration or any(member) else f"{header}\n{row}"
