"""An apparatus.toml to fill in, with what the lab has given already. It chooses no RF power."""

import json
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from analysis.errors import InputError
from analysis.output import printable
from iontomo.apparatus.aliases import resolve
from iontomo.apparatus.loading import STANDARD
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.former_rf import StoredRf

#: Of each kind of device, so that the file stays below its size limit.
_MAX_LISTED = 128

_CARRIED_OVER = """\
# The standard bench, with the RF that this lab had stored among its calibration values.
# docs/apparatus.md explains every key.
"""
_TO_FILL_IN = """\
# The standard bench, without its RF. docs/apparatus.md explains every key. For backend=hardware,
# fill in each ___ from your own experiments, and rename this file to apparatus.toml. Until then it
# is not read.
"""
_FORM = """\
# What is wired where, for iontomo. docs/apparatus.md explains every key.
# Take the # from each line that your bench needs, and fill in each ___.
# Names are those of your device DB. `iontomo status` says what is still missing.

# The PMT's input: an edge counter, or a TTL input.
{counters}
# counter = "___"

# Optional: a TTL input with one rising edge in each mains cycle.
# mains = "___"

# Optional: the TTL outputs that let light through when they are low.
{outputs}
# active_low = ["___"]

# Each DDS that drives an AOM: its frequency in Hz (for 729 nm, the AOM's centre), its amplitude
# from 0 to 1, and its attenuation in dB. Take the power from your own experiments: there is no
# default. You may add switch = "a further TTL", max_amplitude, and min_ or max_ of frequency and
# attenuation. Channels that stay out of this file are never driven.
[dds]
{dds}

# What is on in each state: TTL outputs and DDSs. `true` takes a DDS as it is set above, and
# {{ frequency = 72e6, attenuation = 16 }} changes it. List 866 nm wherever it is needed.
[light]
# Doppler cooling and detection, at 397 nm:
# cool = {{ ___ = true }}
# detect = {{ ___ = true }}
# The 854 nm repumper:
# repump = {{ ___ = true }}
# Optional: σ⁻ light. Without it, the ion is pumped by 729 nm and the repumper.
# pump = {{ ___ = true }}

# The AOMs of the 729 nm beam that reaches all ions; the first one picks the line. `passes` is
# 1 or 2, and negative if the AOM lowers the light's frequency.
[global]
# aoms = [{{ dds = "___", passes = ___ }}]
# For MS gates, end with a single pass of two tones, {{ dds = ["___", "___"], passes = 1 }}, and
# give the amplitude of each tone:
# ms_amplitude = ___

# Optional: an addressed 729 nm beam. Repeat it for each ion, or give one beam the TTL outputs
# that aim it, as bits = ["___", "___"].
# [[addressed]]
# aoms = [{{ dds = "___", passes = ___ }}]
# stark_amplitude = ___

# Optional: a camera, behind a Grabber or a controller, and the TTL output that exposes it.
{cameras}
# [camera]
# device = "___"
# trigger = "___"
"""


def draft(device_db: Mapping[str, Any]) -> str:
    names: dict[int, list[str]] = defaultdict(list)
    kinds: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)
    # A lab's alias says more than the port, so it comes first.
    for name in sorted(device_db, key=lambda name: not isinstance(device_db[name], str)):
        with suppress(InputError):
            if isinstance(entry := resolve(device_db, name), dict):
                names[id(entry)].append(printable(str(name))[:60])
                kinds[str(entry.get("class", entry.get("type")))][id(entry)] = entry
    inner = {  # such as an Urukul's RF switches
        value
        for entry in device_db.values()
        if isinstance(entry, dict)
        for value in entry.get("arguments", {}).values()
        if isinstance(value, str)
    }

    def listed(heading: str, *classes: str) -> str:
        found = [names[key] for kind in classes for key in kinds[kind]]
        free = ["=".join(each[:3]) for each in found if inner.isdisjoint(each)][:_MAX_LISTED]
        text = f"{heading} {', '.join(free) or 'none'}"
        return textwrap.fill(text, 100, initial_indent="#   ", subsequent_indent="#     ")

    dds = [
        _dds_line(names[key], entry)
        for kind in ("AD9910", "AD9912")
        for key, entry in kinds[kind].items()
    ]
    return _FORM.format(
        counters=f"{listed('Edge counters:', 'EdgeCounter')}\n{listed('TTL inputs:', 'TTLInOut')}",
        outputs=listed("TTL outputs:", "TTLOut"),
        cameras=f"{listed('Grabbers:', 'Grabber')}\n{listed('Controllers:', 'controller')}",
        dds="\n".join(dds[:_MAX_LISTED]) or _dds_line(["___"], {"class": "AD9910 or AD9912"}),
    )


def standard_draft(bench: Apparatus, stored: Iterable[StoredRf]) -> tuple[str, bool]:
    """The standard bench with the RF that a lab has stored, and whether that completes it.

    A lab that has stored attenuations has chosen them for the other RF as it was then played.
    """
    given = {(each.dds, each.key): each.value for each in stored}
    complete = any(key == "attenuation" for _, key in given)
    text = re.sub(r"(?m)^#.*\n", "", STANDARD.read_text("utf-8"))
    for name, dds in bench.dds.items():
        rf = {
            key: given.get((name, key), usual if complete else "___")
            for key, usual in dds.rf._asdict().items()
        }
        line = f"{name} = {{ {', '.join(f'{key} = {value}' for key, value in rf.items())} }}"
        if not complete:
            line += f"  # simulated: {dds.rf.frequency / 1e6:g}e6, {dds.rf.amplitude:g}"
        text = re.sub(rf"(?m)^{name} =.*", line, text)
    if stark := given.get(("dds_addressed", "stark_amplitude")):
        text = re.sub(r"stark_amplitude =.*", f"stark_amplitude = {stark}", text)
    if not complete:
        keys = "ms" if stark else "ms|stark"
        text = re.sub(rf"({keys})_amplitude = ", r"\g<0>___  # simulated: ", text)
    if not bench.mains:
        text = re.sub(r"mains =.*\n", "", text)
    if not bench.camera:
        text = re.sub(r"\[camera\]\n(.+\n)+\n", "", text)
    return (_CARRIED_OVER if complete else _TO_FILL_IN) + text, complete


def _dds_line(names: list[str], entry: Mapping[str, Any]) -> str:
    facts = [entry["class"], *names[1:3]]
    if entry["class"] == "AD9910":
        synchronised = entry.get("arguments", {}).get("sync_delay_seed", -1) != -1
        facts.append("synchronised" if synchronised else "not synchronised")
    key = names[0] if re.fullmatch(r"[\w-]+", names[0], re.ASCII) else json.dumps(names[0])
    amplitude = "1" if entry["class"] == "AD9912" else "___"  # it has no other
    settings = f"frequency = ___, amplitude = {amplitude}, attenuation = ___"
    return f"# {key} = {{ {settings} }}  # {', '.join(facts)}"
