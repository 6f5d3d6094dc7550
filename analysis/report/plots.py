"""Pictures of χ and of the data behind it. Each draws on what it is given; none uses pyplot."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from analysis.channels.forms import qubits_of, to_transfer
from analysis.channels.pauli import pauli_labels
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.mle.checks import residuals

_BLUE, _ORANGE, _INK = "#4a90d9", "#f09a38", "#222222"
_BAR = 0.6
_LABELLED = 36
#: The twelve edges of the unit cube, as pairs of corners.
_CORNERS = np.array(np.unravel_index(range(8), (2, 2, 2))).T
_EDGES = np.array(
    [(a, b) for a in _CORNERS for b in _CORNERS if abs(b - a).sum() == (b - a).sum() == 1]
)


def draw_process(figure: Figure, chi: np.ndarray, target: np.ndarray | None) -> None:
    """Fill an empty figure with Re χ, Im χ, and the Bloch ellipsoid or the error of χ."""
    if qubits_of(chi) == 2:
        panels = {"Re χ": chi.real, "Im χ": chi.imag}
        if target is not None:
            panels["|χ − target|"] = np.abs(chi - target)
        row = figure.subplots(1, len(panels))
        for axes, (title, values) in zip(row, panels.items(), strict=True):
            signed = title != "|χ − target|"
            draw_matrix(axes, values, np.abs(chi).max() if signed else None)
            axes.set_title(title)
        return
    real, imaginary, sphere = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
    for axes, part, title in ((real, np.real, "Re χ"), (imaginary, np.imag, "Im χ")):
        draw_chi_bars(axes, part(chi), None if target is None else part(target))
        axes.set_title(title)
    keys = [Patch(color=_BLUE, label="positive"), Patch(color=_ORANGE, label="negative")]
    keys += [Patch(fill=False, edgecolor=_INK, label="target")] * (target is not None)
    imaginary.legend(handles=keys, loc="upper right", fontsize=8)
    draw_bloch_ellipsoid(sphere, chi, target)
    sphere.set_title("Bloch sphere after the process")


def draw_chi_bars(axes: Any, values: np.ndarray, target: np.ndarray | None = None) -> None:
    """Bars of a real matrix (Re χ, Im χ or |χ|) on 3D axes, with the target's as outlines.

    Every bar rises from the floor. Negative values are orange, and their outlines dashed.
    """
    size = len(values)
    rows, columns = (index.ravel() - _BAR / 2 for index in np.indices(values.shape))
    heights = np.maximum(np.abs(values.ravel()), 1e-4)
    colours = np.where(values.ravel() < -5e-4, _ORANGE, _BLUE)
    axes.computed_zorder = False
    light = LightSource(azdeg=20, altdeg=50)
    axes.bar3d(rows, columns, 0, _BAR, _BAR, heights, color=colours, lightsource=light)
    goals = np.zeros(size**2) if target is None else target.ravel()
    for row, column, goal in zip(rows, columns, goals, strict=True):
        if abs(goal) > 1e-6:
            box = _EDGES * (_BAR, _BAR, abs(goal)) + (row, column, 0)
            style = "dashed" if goal < 0 else "solid"
            outline = Line3DCollection(box, colors=_INK, linewidths=0.7, linestyles=style, zorder=5)
            axes.add_collection3d(outline)
    labels = pauli_labels(qubits_of(values))
    axes.set(xlim=(-0.5, size - 0.5), ylim=(-0.5, size - 0.5), zlim=(0, 1), zticks=(0, 0.5, 1))
    axes.set_xticks(range(size), labels)
    axes.set_yticks(range(size), labels)
    axes.tick_params(pad=-1, labelsize=9)
    axes.view_init(elev=24, azim=32)


def draw_bloch_ellipsoid(axes: Any, chi: np.ndarray, target: np.ndarray | None = None) -> None:
    """The image of the Bloch sphere under a one-qubit χ, on 3D axes.

    Dots mark where the states +x, +y and +z go, and rings where the target sends them. The
    colour is the input's z.
    """
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 19), np.linspace(0, 2 * np.pi, 37))
    radius = np.sin(polar)
    sphere = np.array([radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(polar)])
    transfer = to_transfer(chi)
    image = np.tensordot(transfer[1:, 1:], sphere, 1) + transfer[1:, 0, None, None]
    axes.computed_zorder = False
    axes.plot_wireframe(*sphere, rstride=3, cstride=3, color="0.75", linewidth=0.4)
    colours = colormaps["coolwarm"]((sphere[2] + 1) / 2)
    axes.plot_surface(*image, facecolors=colours, alpha=0.6, linewidth=0, shade=False)
    for name, unit, colour in zip("xyz", np.eye(3), ("#b3261e", "#1b7f3b", "#1a3f8f"), strict=True):
        axes.plot(*np.outer(unit, [-1, 1.15]), color="0.4", linewidth=0.6)
        axes.text(*1.3 * unit, name, ha="center", va="center", color=colour)
        axes.plot(*transfer[1:] @ [1, *unit], "o", color=colour, markersize=4)
        if target is not None:
            goal = to_transfer(target)[1:] @ [1, *unit]
            axes.plot(*goal, "o", color=colour, markersize=9, fillstyle="none")
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    axes.set_box_aspect((1, 1, 1), zoom=1.2)
    axes.view_init(elev=18, azim=32)
    axes.set_axis_off()


def draw_matrix(axes: Axes, values: np.ndarray, limit: float | None = None) -> None:
    """A real matrix in the Pauli basis as colours: from −limit to limit, or from 0 up."""
    if limit is None:
        image = axes.imshow(values, cmap="Greys", vmin=0)
    else:
        image = axes.imshow(values, cmap="RdBu", vmin=-limit, vmax=limit)
    labels = pauli_labels(qubits_of(values))
    axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=7)
    axes.set_yticks(range(len(labels)), labels, fontsize=7)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)


def draw_residuals(axes: Axes, counts: Counts, probabilities: np.ndarray) -> None:
    """A point for each outcome, grouped by configuration."""
    deviations = residuals(counts.counts, probabilities)
    configurations, outcomes = deviations.shape
    places = np.arange(configurations)[:, None] + np.linspace(-0.4, 0.4, outcomes + 2)[1:-1]
    axes.axhspan(-2, 2, color="0.93")
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(places.ravel(), deviations.ravel(), "o", color=_BLUE, markersize=3.5)
    if configurations <= _LABELLED:
        labels = [label[:20] for label in counts.labels]
        rotation = 90 if configurations * max(map(len, labels)) > 80 else 0
        axes.set_xticks(range(configurations), labels, rotation=rotation, parse_math=False)
    reach = max(3.5, 1.1 * np.abs(deviations).max())
    axes.set(xlabel="configuration", ylabel="(measured − fit) / σ", ylim=(-reach, reach))


def draw_histograms(figure: Figure, record: Record) -> None:
    """Fill an empty figure with the photon counts of the valid shots, a panel for each detector."""
    counts = record.counts[record.valid]
    top = int(max(counts.max(initial=0), record.thresholds.max())) + 1
    edges = np.arange(0, top + top // 100 + 2, top // 100 + 1) - 0.5
    panels = figure.subplots(1, counts.shape[1], sharey=True, squeeze=False)[0]
    for channel, axes in enumerate(panels):
        pmt = record.readout == "pmt"
        axes.stairs(np.histogram(counts[:, channel], edges)[0], edges, fill=True, color=_BLUE)
        for threshold in record.thresholds if pmt else record.thresholds[channel, None]:
            axes.axvline(np.floor(threshold) + 0.5, color=_ORANGE, linestyle="--")
        axes.set(title="PMT" if pmt else f"ion {channel}", xlabel="photons")
    panels[0].set_yscale("symlog", linthresh=1, linscale=0.3)
    panels[0].set(ylabel="shots", ylim=(0, 1.5 * panels[0].get_ylim()[1]))
