"""The pulse diagram of one shot."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sim_backend.timeline import PMT_GATE, Switch, Tune
from sim_backend.virtual.report.trace import Playback, Trace

#: Only the beginning of a busier shot is drawn.
MAX_EDGES = 600
_GREY = "#8c8c8c"
#: In the order of the diagram's rows. A line that several roles share goes with the first.
_COLOURS = {
    **dict.fromkeys(("cool", "detect", "pump"), "#7b5cc4"),
    "repump": "#b5763c",
    "729": "#c8403a",
}
#: A label needs this share of the width.
_LABEL_WIDTH = 0.042

Pulses = dict[str, list[tuple[int, int]]]


def pulse_diagram(trace: Trace, shot: Playback, title: str) -> Figure:
    """Above in true time. Below with long stretches squeezed, so that every pulse can be seen."""
    pulses, updates, length_mu = _pulses(trace, shot)
    colours: dict[str, str] = {}
    for role, colour in (*_COLOURS.items(), ("ttl", _GREY)):
        colours |= {line: colour for line in trace.roles.get(role, ()) if line not in colours}
    colours |= {line: _GREY for line in (PMT_GATE, *sorted(pulses)) if line not in colours}
    lines = {line: colour for line, colour in colours.items() if pulses[line] or updates[line]}
    knots = np.unique(
        [0, length_mu, *(t for line in lines for pulse in pulses[line] for t in pulse)]
    )
    squeezed = np.concatenate([[0], np.cumsum(np.log1p(np.diff(knots) / 2000))])
    squeezed /= squeezed[-1]

    figure = Figure(figsize=(13, 2.4 + 0.42 * len(lines)), layout="constrained")
    true, stretched = figure.subplots(2, height_ratios=(2, 3))
    _draw(true, lines, pulses, updates, lambda time_mu: np.asarray(time_mu) / 1e6)
    true.set(xlim=(0, length_mu / 1e6), xlabel="Time from the start of the shot (ms)")
    true.set_title(title, loc="left", parse_math=False)
    _draw(stretched, lines, pulses, updates, lambda time_mu: np.interp(time_mu, knots, squeezed))
    for row, line in enumerate(lines):
        for pulse in pulses[line]:
            left, right = np.interp(pulse, knots, squeezed)
            duration_mu = pulse[1] - pulse[0]
            text = f"{round(duration_mu / 1e3, 1 if duration_mu >= 1000 else 3):.10g}"
            if right - left > 0.004 * len(text):
                style = {"ha": "center", "va": "center", "color": "white", "size": 7}
                stretched.text((left + right) / 2, row, text, **style)
    ticks = [0]
    for index in range(len(knots)):
        if squeezed[index] - squeezed[ticks[-1]] > _LABEL_WIDTH:
            ticks.append(index)
    stretched.set_xticks(squeezed[ticks], [f"{knots[index] / 1e3:.0f}" for index in ticks], size=8)
    stretched.set(
        xlim=(0, 1),
        xlabel="Time (µs), with long stretches squeezed. Numbers are durations in µs, "
        "and black marks are DDS updates.",
    )
    return figure


def _draw(
    axes: Any, lines: dict[str, str], pulses: Pulses, updates: dict[str, Any], place: Any
) -> None:
    for row, line in enumerate(lines):
        bars = [(place(on_mu), place(off_mu) - place(on_mu)) for on_mu, off_mu in pulses[line]]
        axes.axhline(row, color="#e3e3e3", linewidth=0.6, zorder=0)
        axes.broken_barh(bars, (row - 0.36, 0.72), color=lines[line], linewidth=0.4)
        axes.vlines(place(updates[line]), row - 0.2, row + 0.2, color="black", linewidth=0.9)
    axes.set_yticks(range(len(lines)), list(lines), size=8, parse_math=False)
    axes.set_ylim(len(lines) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)


def _pulses(trace: Trace, shot: Playback) -> tuple[Pulses, dict[str, list[int]], int]:
    """Each line's pulses and DDS updates, and the length drawn, from the start of the shot."""
    pulses: Pulses = defaultdict(list)
    updates: dict[str, list[int]] = defaultdict(list)
    on_since = dict.fromkeys(trace.active_low, 0)  # drawn while open
    length_mu, edges = max(shot.duration_mu, 1), 0
    for event in trace.light:
        time_mu = event.time_mu - shot.start_mu
        if time_mu > length_mu:
            break
        if isinstance(event, Tune) and time_mu >= 0:
            updates[event.channel].append(time_mu)
        elif isinstance(event, Switch):
            if event.on != (event.line in trace.active_low):
                on_since[event.line] = max(time_mu, 0)
            elif (since_mu := on_since.pop(event.line)) < time_mu:
                pulses[event.line].append((since_mu, time_mu))
            edges += time_mu > 0
            if edges == MAX_EDGES:
                length_mu = time_mu
    for line, since_mu in on_since.items():
        pulses[line].append((since_mu, length_mu))
    return pulses, updates, length_mu
