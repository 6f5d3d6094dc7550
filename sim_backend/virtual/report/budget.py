"""Where the time of a run went."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise

from sim_backend.timeline import Switch
from sim_backend.virtual.report.trace import Playback, Trace

#: Darkness within a shot is a wait if it is longer than this, and else a gap between pulses.
LONGEST_GAP_MU = 50_000
USEFUL = ("cooling", "pulses", "waiting", "detection")
DEAD = ("before_shots", "within_shots", "between_shots", "after_shots")
#: The recording with which the sequencer takes RTIO back from the DMA engine.
_NO_SHOT = "iontomo_idle"

Stretch = tuple[int, int, str]


def shots(trace: Trace) -> list[Playback]:
    """A shot is the DMA playbacks of one start. In a run with none, it ends with its detection.

    What follows the last detection is no shot, unless there is no detection at all.
    """
    if trace.playbacks:
        return _played_shots(trace)
    spans: list[list[int]] = []
    detected = True
    detection = trace.roles["detect"]
    for time_mu, line, level in (event for event in trace.light if isinstance(event, Switch)):
        on = level != (line in trace.active_low)
        if on and detected:
            spans.append([time_mu, time_mu])
            detected = False
        if spans:
            spans[-1][1] = time_mu
        detected |= line in detection and not on
    if len(spans) > 1 and not detected:
        spans.pop()
    found, counted = [], bisect_left(trace.cpu_times, spans[0][0]) if spans else 0
    for start_mu, end_mu in spans:
        before, counted = counted, bisect_right(trace.cpu_times, end_mu)
        found.append(Playback(start_mu, end_mu - start_mu, counted - before, ""))
    return found


def _played_shots(trace: Trace) -> list[Playback]:
    merged: dict[int, Playback] = {}
    for playback in sorted(p for p in trace.playbacks if p.recording != _NO_SHOT):
        before = merged[playback.start_mu].events if playback.start_mu in merged else 0
        merged[playback.start_mu] = playback._replace(events=before + playback.events)
    return list(merged.values())


def budget(trace: Trace) -> dict[str, int]:
    """Machine units for each of USEFUL and DEAD. They add up to the length of the run.

    Where the trace ends early, the rest of the run is taken to be like the part after the start-up.
    """
    end_mu = trace.end_mu if trace.complete or not trace.light else trace.light[-1].time_mu
    stretches = list(_stretches(trace, end_mu))
    starts = [start_mu for start_mu, _, _ in stretches]
    totals = dict.fromkeys(USEFUL + DEAD, 0)
    cursor_mu, gap = 0, "before_shots"
    for shot in shots(trace):
        first_mu = min(max(shot.start_mu, cursor_mu), end_mu)
        totals[gap] += first_mu - cursor_mu
        cursor_mu = min(max(shot.start_mu + shot.duration_mu, first_mu), end_mu)
        gap = "between_shots"
        inside = stretches[bisect_right(starts, first_mu) - 1 : bisect_right(starts, cursor_mu - 1)]
        for index, (start_mu, stop_mu, use) in enumerate(inside):
            length_mu = min(stop_mu, cursor_mu) - max(start_mu, first_mu)
            if use == "waiting" and length_mu <= LONGEST_GAP_MU:
                use = "within_shots"
            elif use == "cooling" and 0 < index == len(inside) - 1:
                use = "between_shots"  # the shot is over, and this is the idle light
            totals[use] += length_mu
    totals["after_shots"] += end_mu - cursor_mu
    start_up_mu = totals["before_shots"]
    if start_up_mu < end_mu < trace.end_mu:
        factor = (trace.end_mu - start_up_mu) / (end_mu - start_up_mu)
        totals = {use: round(time_mu * factor) for use, time_mu in totals.items()}
        totals["before_shots"] = start_up_mu
    return totals


def _stretches(trace: Trace, end_mu: int) -> Iterator[Stretch]:
    lit, roles = set(trace.active_low), {name: set(lines) for name, lines in trace.roles.items()}
    changes = [(0, "waiting")]
    for event in trace.light:
        if isinstance(event, Switch):
            (lit.add if event.on != (event.line in trace.active_low) else lit.discard)(event.line)
            if changes[-1][0] == event.time_mu:
                changes.pop()
            if not changes or changes[-1][1] != _use(lit, roles):
                changes.append((event.time_mu, _use(lit, roles)))
    for (start_mu, use), (stop_mu, _) in pairwise([*changes, (end_mu, "")]):
        yield start_mu, stop_mu, use


def _use(lit: set[str], roles: dict[str, set[str]]) -> str:
    """Cooling and detection may share their channels, but only cooling has the repumper on."""
    shining = {name for name, lines in roles.items() if lines and lines <= lit}
    if "detect" in shining and not {"cool", "repump"} <= shining:
        return "detection"
    if "cool" in shining:
        return "cooling"
    return "pulses" if shining & {"pump", "repump"} or lit & roles["729"] else "waiting"
