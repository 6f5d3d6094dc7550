"""From the keys of an apparatus.toml to an `Apparatus`, with no regard yet to the device DB."""

from collections import Counter
from pathlib import Path

from iontomo.apparatus.document import Section, nearest, read_toml
from iontomo.apparatus.model import Aom, Apparatus, Beam, Dds, LightState, Rf

_KEYS = (
    *("counter", "mains", "active_low", "sideband_cooling"),
    *("camera", "dds", "light", "global", "addressed"),
)
#: Each quantity of an `Rf`: its meaning, and what an Urukul can give.
_QUANTITIES = {
    "frequency": ("the RF in Hz, such as 80e6", 1e5, 400e6),
    "amplitude": ("the RF amplitude as a share of full scale", 0.0, 1.0),
    "attenuation": ("the attenuation in dB", 0.0, 31.5),
}
_DDS_KEYS = (
    *_QUANTITIES,
    "switch",
    *(f"{end}_{name}" for name in _QUANTITIES for end in ("min", "max") if name != "amplitude"),
    "max_amplitude",
)
_STATES = {
    "cool": "the light of Doppler cooling, 866 nm included",
    "detect": "the light of detection, 866 nm included",
    "repump": "the 854 nm light, and 866 nm if that is switched",
    "pump": "the σ⁻ light",
    "idle": "what is on between shots",
}
_MAX_ADDRESS_BITS = 2


def describe(path: Path) -> Apparatus:
    """Raises `InputError`, which names the key at fault."""
    top = Section(read_toml(path), "", _KEYS)
    listed = top.section("dds", "a table of the DDSs in use, with their RF")
    dds = {name: _dds(name, listed.section(name, "", _DDS_KEYS)) for name in listed.values}
    light = _light(top.section("light", "a table of the light states", _STATES), dds)
    whole = top.section("global", "the AOMs of the global 729 nm beam", ("aoms", "ms_amplitude"))
    aimed = []
    if "addressed" in top.values:
        aimed = top.sections("addressed", "", ("aoms", "stark_amplitude", "bits"))
    camera = top.section("camera", "", ("device", "trigger")) if "camera" in top.values else None
    global_beam = Beam(_aoms(whole, dds))
    apparatus = Apparatus(
        file=path,
        counter=top.name("counter", "the name of the PMT's input in the device DB"),
        dds=dds,
        light=light,
        global_beam=global_beam,
        addressed=tuple(_addressed(section, dds) for section in aimed),
        address_bits=_bits(aimed),
        active_low=frozenset(top.names("active_low")),
        camera=camera.name("device", "the Grabber or the controller") if camera else None,
        camera_trigger=camera.name("trigger", "the TTL that exposes it") if camera else None,
        mains=top.optional_name("mains"),
        ms_amplitude=_drive(whole, "ms_amplitude", global_beam.aoms[-1], dds, 0.5)
        if "ms_amplitude" in whole.values
        else None,
        sideband_cooling=top.flag("sideband_cooling", True),
    )
    _check_roles(apparatus, top)
    return apparatus


def _dds(name: str, section: Section) -> Dds:
    def limit(end: str, quantity: str, otherwise: float) -> float:
        key = f"{end}_{quantity}"
        return section.number(key, *_QUANTITIES[quantity]) if key in section.values else otherwise

    dds = Dds(
        name,
        Rf(*(section.number(key, *allowed) for key, allowed in _QUANTITIES.items())),
        Rf(*(limit("min", key, low) for key, (_, low, _) in _QUANTITIES.items())),
        Rf(*(limit("max", key, high) for key, (*_, high) in _QUANTITIES.items())),
        section.optional_name("switch"),
        capped="max_amplitude" in section.values,
    )
    if not dds.rf.amplitude:
        section.refuse("amplitude", "is 0, which makes no light")
    dds.require_within_limits(dds.rf, section.place)
    return dds


def _light(section: Section, dds: dict[str, Dds]) -> dict[str, LightState]:
    light = {
        name: _state(section.section(name, meaning), dds)
        for name, meaning in _STATES.items()
        if name in section.values or name not in ("pump", "idle")
    }
    for name, state in light.items():
        if not state:
            section.refuse(name, f"switches nothing on. List {_STATES[name]}")
    if light["repump"].keys() <= light["detect"].keys():
        section.refuse("detect", "holds all of light.repump, which would make a dark ion bright")
    return {"idle": {**light["repump"], **light["cool"]}} | light


def _state(section: Section, dds: dict[str, Dds]) -> LightState:
    state: dict[str, Rf | None] = {}
    for line, value in section.values.items():
        if not isinstance(value, dict):
            if section.flag(line, False):
                state[line] = dds[line].rf if line in dds else None
            continue
        if line not in dds:
            section.refuse(line, f"has RF settings, but is not under [dds]. {nearest(line, dds)}")
        own = section.section(line, "", _QUANTITIES)
        changes = {key: own.number(key, *_QUANTITIES[key]) for key in own.values}
        state[line] = rf = dds[line].rf._replace(**changes)
        dds[line].require_within_limits(rf, own.place)
    return state


def _aoms(beam: Section, dds: dict[str, Dds]) -> tuple[Aom, ...]:
    sections = beam.sections("aoms", 'its AOMs, as in [{ dds = "a", passes = 2 }]', Aom._fields)
    if not sections:
        beam.refuse("aoms", "is empty. List the beam's AOMs")
    aoms = []
    for section in sections:
        section.get("dds", "the DDS that drives this AOM")
        names = section.names("dds")
        for name in names or ("",):
            if name not in dds:
                section.refuse("dds", f"is {name!r:.60}, not under [dds]. {nearest(name, dds)}")
        passes = section.get("passes", "1 or 2, negative if the AOM lowers the light's frequency")
        if isinstance(passes, bool) or passes not in (-2, -1, 1, 2):
            section.refuse("passes", f"is {passes!r:.60}. Give 1 or 2, or -1 or -2")
        if len(names) > 1 and (section is not sections[-1] or abs(passes) != 1):
            section.refuse("dds", "has several tones, which only a last, single-pass AOM can carry")
        if len({dds[name].rf.frequency for name in names}) > 1:
            section.refuse("dds", "has tones of different frequency. Give each the AOM's centre")
        aoms.append(Aom(names, int(passes)))
    return tuple(aoms)


def _addressed(section: Section, dds: dict[str, Dds]) -> Beam:
    aoms = _aoms(section, dds)
    return Beam(aoms, _drive(section, "stark_amplitude", aoms[-1], dds, 1.0))


def _drive(section: Section, key: str, aom: Aom, dds: dict[str, Dds], most: float) -> float:
    amplitude = section.number(key, f"the RF amplitude of {aom.dds[0]} in that gate", 0.001, most)
    for name in aom.dds[:2]:
        rf = dds[name].rf._replace(amplitude=amplitude)
        dds[name].require_within_limits(rf, section.path(key))
    return amplitude


def _bits(beams: list[Section]) -> tuple[str, ...]:
    for beam in beams:
        if beam.names("bits") and len(beams) > 1:
            beam.refuse("bits", "aims one beam at every ion, so it cannot stand beside others")
        if len(beam.names("bits")) > _MAX_ADDRESS_BITS:
            beam.refuse("bits", f"has more than the {_MAX_ADDRESS_BITS} that four ions need")
    return beams[0].names("bits") if beams else ()


def _check_roles(apparatus: Apparatus, top: Section) -> None:
    """A channel with two roles would let light through while the other is played."""
    beams = (apparatus.global_beam, *apparatus.addressed)
    chains = [{name for aom in beam.aoms for name in aom.dds} for beam in beams]
    for beam, chain in zip(beams, chains, strict=True):
        if len(chain) < sum(len(aom.dds) for aom in beam.aoms):
            top.refuse("dds", f"has one DDS twice in the beam of {', '.join(sorted(chain))}")
        if sum(other <= chain for other in chains) > 1:
            top.refuse("addressed", "has a beam that would be on whenever another is")
    shining = {line for state in apparatus.light.values() for line in state}
    further = {dds.switch for dds in apparatus.dds.values()}
    others = (*apparatus.address_bits, apparatus.camera_trigger, apparatus.counter, apparatus.mains)
    roles = Counter([*set().union(*chains), *shining, *further, *others])
    for name, number in roles.items():
        if name and number > 1:
            top.refuse(name, "has two roles, and needs a channel for each")
    for name in apparatus.dds.keys() - shining.union(*chains):
        top.refuse(f"dds.{name}", "is in no beam and no light state. Use it, or delete it")
    ttls = [line for line in apparatus.switches if line not in apparatus.dds]
    for name in apparatus.active_low - set(ttls):
        top.refuse("active_low", f"has {name!r:.60}, not a TTL of this file. {nearest(name, ttls)}")
