"""What the pictures share: their axes, their colours and their legend."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, GREY, INK = "#cc79a7", "#56b4e9", "#999999", "#222222"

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
    return name.replace("$", r"\$")


def legend_below(ax: "Axes", entries: Entries, columns: int) -> None:
    """Under the label of the x axis, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    if entries:
        anchor = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-32, units="points")
        ax.legend(
            *zip(*entries, strict=True),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=anchor,
            ncols=columns,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )
