"""The overview figure of a restoration."""

from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from ..command.runtime import reduced
from .task import Task, View

_PANEL_INCHES = 3.0


def draw_overview(
    task: Task | View, images: dict[str, Tensor], metrics: dict[str, Any], num_plots: int = 0
) -> Figure:
    """The observation, the estimate and its uncertainty; with a truth, that and the actual error too.

    ``num_plots`` empty axes follow them, labelled ``"plot"``.
    """
    name, estimate = next(iter(images.items()))

    def titled(text: str, key: str) -> str:
        return f"{text}, {metrics[key]:.1f} dB" if key in metrics else text

    is_learned = metrics.get("method") == "learned"
    pictures = {} if task.truth is None else {"Truth": task.truth}
    pictures |= {
        titled("Observed", "psnr_input"): task.shown,
        titled("Restored" if is_learned else f"Posterior {name}", "psnr"): estimate,
    }
    maps = (
        {"Predicted error" if is_learned else "Posterior standard deviation": images["std"]}
        if "std" in images
        else {}
    )
    if task.truth is not None:
        maps["Actual error"] = estimate - task.truth
    maps = {title: task.white * values.square().mean(0).sqrt() for title, values in maps.items()}

    pictures = {title: reduced(picture) for title, picture in pictures.items()}
    maps = {title: reduced(values[None])[0] for title, values in maps.items()}

    count = len(pictures) + len(maps) + num_plots
    (_, height, width) = estimate.shape
    panel_height = _PANEL_INCHES * min(max(height / width, 0.4), 1.8)
    figure = Figure(
        figsize=(_PANEL_INCHES * count + 0.7 * len(maps), panel_height + 0.4), layout="compressed"
    )
    panels = figure.subplots(1, count)
    for axes in panels[count - num_plots :]:
        axes.set(label="plot", box_aspect=height / width)
    for axes, title in zip(panels, pictures | maps, strict=False):
        axes.set_title(title, fontsize=12)
        axes.set_axis_off()
        if title in pictures:
            axes.imshow(
                pictures[title].clamp(0, 1).permute(1, 2, 0).squeeze(-1).numpy(), cmap="gray", vmin=0, vmax=1
            )
        else:
            values = maps[title]
            top = values.flatten().kthvalue(max(1, int(0.998 * values.numel()))).values.item()
            figure.colorbar(axes.imshow(values.numpy(), cmap="magma", vmax=top), ax=axes)
    return figure
