"""What the pictures share: their axes, their colours and their legend."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, GREY, INK = "#cc79a7", "#56b4e9", "#999999", "#222222"

_LONGEST_NAME = 56  # about what fits across a picture
_OVERHANG = 1.1  # the widest legend, in widths of the space for its axes

Entries = list[tuple[Any, str]]  # of a legend: an artist and its label


def axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """`ax`, or the axes of a new figure of `size` inches."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "nk.plot needs matplotlib. Install it with `pip install matplotlib`, or with "
            '`pip install ".[plot]"` in a checkout of nlpkit.'
        ) from error
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Take it from "
            "`fig, ax = plt.subplots()`, or leave it out."
        )
    return ax


def plain(name: str) -> str:
    """A user's name as text. matplotlib would typeset what lies between dollars."""
    if len(name) > _LONGEST_NAME:  # the end is kept too, since it may hold an index
        name = f"{name[: _LONGEST_NAME - 17]} ... {name[-12:]}"
    return name.replace("$", r"\$")


def legend_below(ax: "Axes", entries: Entries, columns: int) -> float:
    """Under the label of the x axis, in as many of `columns` as fit. Gives its height in inches."""
    from matplotlib.transforms import offset_copy

    if not entries:
        return 0
    anchor = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-32, units="points")
    room = _OVERHANG * ax.get_position(original=True).width * ax.figure.bbox.width
    for ncols in range(columns, 0, -1):
        extent = ax.legend(
            *zip(*entries, strict=True),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=anchor,
            ncols=ncols,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        ).get_window_extent()
        if extent.width <= room:
            break
    return extent.height / ax.figure.dpi
