"""Reduces timeline events to the pulses of each shot. Run as a script, it records a `sim` run.

python light.py FILE.json ARGUMENTS_OF_ARTIQ_RUN
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

from sim_backend.bench import STANDARD
from sim_backend.timeline import Attenuate, Switch, Tune

KINDS = {kind.__name__: kind for kind in (Switch, Tune, Attenuate)}


class Edge(NamedTuple):
    line: str
    time_mu: int
    on: bool
    #: Of an RF switch: the frequency, amplitude and attenuator words, and the phase in LSB.
    words: tuple = ()
    phase: float = 0.0


def shots(events):
    """A shot begins when the PMT looks at the cooling ions. Times count from then.

    It ends when the cooling light is back. Of the edges between shots, only the order is kept.
    Nothing here knows of DMA or of the pulse table: the phase is that of the accumulator.
    """
    lit, dds, attenuation, found, start_mu = set(), {}, {}, [], None
    for event in sorted(events, key=_place):
        if isinstance(event, Attenuate):
            attenuation[event.channel] = event.att_mu
        elif isinstance(event, Tune):
            before = dds.get(event.channel)
            accumulator = 0 if event.clear else _accumulator(before, event.time_mu)
            dds[event.channel] = event, accumulator
            if event.channel in lit:  # a step of a pulse's edge, which must not move its phase
                assert not event.clear and event[2:4] == before[0][2:4]
                found[-1].append(Edge(event.channel, event.time_mu - start_mu, True, event[2:5:2]))
        elif (event.line in lit) != bool(event.on):
            lit ^= {event.line}
            if event[1:] == ("pmt", True) and "ttl_cooling" in lit:
                start_mu = event.time_mu
                found.append([])
            if not found:
                continue
            since_mu = 0 if start_mu is None else event.time_mu - start_mu
            edge = Edge(event.line, since_mu, bool(event.on))
            if event.line in STANDARD.dds:
                tune, _ = dds[event.line]
                phase = _accumulator(dds[event.line], event.time_mu) / 2**16 + tune.pow
                edge = edge._replace(
                    words=(tune.ftw, tune.asf, attenuation[event.line]), phase=phase
                )
            found[-1].append(edge)
            if event[1:] == ("ttl_detection", False):
                found[-1].append(Edge("lit", 0, True, tuple(sorted(lit - {"pmt", "ttl_camera"}))))
            elif event[1:] == ("ttl_cooling", True):
                start_mu = None
    return [sorted(shot) for shot in found]


def _place(event):
    """Among simultaneous events, what begins a shot comes first and what ends it last."""
    return event.time_mu, {"pmt": 0, "ttl_cooling": 2}.get(event[1], 1)


def _accumulator(state, time_mu):
    if state is None:
        return 0
    tune, accumulator = state
    return (accumulator + tune.ftw * (time_mu - tune.time_mu)) % 2**32


def read(path):
    return [KINDS[kind](*event) for kind, *event in json.loads(path.read_text())]


if __name__ == "__main__":
    from artiq.frontend import artiq_run

    from sim_backend.trap import Trap

    played, play, output = [], Trap.play, Path(sys.argv.pop(1))

    def play_and_keep(trap, events, offset_mu=0):
        played.extend((type(e).__name__, int(e.time_mu + offset_mu), *e[1:]) for e in events)
        play(trap, events, offset_mu)

    Trap.play = play_and_keep
    artiq_run.main()
    output.write_text(json.dumps(played, default=int))
