"""The light of a run as a Value Change Dump (IEEE 1364), for GTKWave or Surfer."""

import heapq
from collections.abc import Iterator
from operator import itemgetter
from typing import TextIO

from sim_backend.timeline import DDS_CHANNELS, PMT_GATE, TTL_LINES, Switch, Tune
from sim_backend.virtual.report.trace import Trace

_WIRES = ("shot", *TTL_LINES, PMT_GATE, *DDS_CHANNELS)
_QUANTITIES = ("frequency_mhz", "phase_turns", "amplitude", "attenuation_db")
_REALS = tuple(f"{channel}_{quantity}" for channel in DDS_CHANNELS for quantity in _QUANTITIES)
_AT_POWER_ON = {f"{channel}_attenuation_db": 255 / 8 for channel in DDS_CHANNELS}

Change = tuple[int, str, float]


def write_vcd(trace: Trace, file: TextIO) -> None:
    spare = {event.line for event in trace.light if isinstance(event, Switch)} - set(_WIRES)
    codes = {name: f"v{index}" for index, name in enumerate((*_WIRES, *sorted(spare), *_REALS))}

    def line(name: str, value: float) -> str:
        return (
            f"r{value:.12g} {codes[name]}\n" if name in _REALS else f"{int(value)}{codes[name]}\n"
        )

    file.write("$version iontomo virtual core $end\n$timescale 1 ns $end\n")
    file.write("$scope module light $end\n")
    for name, code in codes.items():
        kind = "real 64" if name in _REALS else "wire 1"
        file.write(f"$var {kind} {code} {'_'.join(name.split())} $end\n")
    file.write("$upscope $end\n$enddefinitions $end\n#0\n$dumpvars\n")
    file.writelines(line(name, _AT_POWER_ON.get(name, 0)) for name in codes)
    file.write("$end\n")
    now_mu = 0
    for time_mu, name, value in heapq.merge(_light(trace), _shots(trace), key=itemgetter(0)):
        if time_mu > now_mu:
            now_mu = time_mu
            file.write(f"#{now_mu}\n")
        file.write(line(name, value))


def _light(trace: Trace) -> Iterator[Change]:
    for event in trace.light:
        if isinstance(event, Switch):
            yield event
        elif isinstance(event, Tune):
            yield event.time_mu, f"{event.channel}_frequency_mhz", event.ftw * 1000 / 2**32
            yield event.time_mu, f"{event.channel}_phase_turns", event.pow / 2**16
            yield event.time_mu, f"{event.channel}_amplitude", event.asf / 0x3FFF
        else:
            yield event.time_mu, f"{event.channel}_attenuation_db", (255 - event.att_mu) / 8


def _shots(trace: Trace) -> list[Change]:
    """High during each DMA playback but for its last nanosecond, so that neighbours stay apart."""
    changes: list[Change] = []
    for start_mu, duration_mu, _, _ in trace.playbacks:
        changes += [(start_mu, "shot", 1), (start_mu + max(duration_mu - 1, 1), "shot", 0)]
    return sorted(changes)
