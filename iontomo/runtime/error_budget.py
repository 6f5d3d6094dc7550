"""How the gates that are played respond to the errors that a trap is known to have.

This is the sequencer's own account, from each gate's angle and duration. It gives no error a
value: the analysis fits those to a reference run. docs/analysis.md lists the errors.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import islice

import numpy as np

from analysis.data.evolution import ABSENCE, INTENDED, NOISE, OFFSET, SPREAD, Error, Evolution, Step
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Circuit, Operation, Transfer, U, Z
from iontomo.protocols.protocol import Protocol
from iontomo.pulses.light import flash_of

Span = tuple[float, float]
#: (error's name or None, operator's name, weight)
_Term = tuple[str | None, str, float]
_Slice = tuple[float | None, list[_Term]]

#: The field moves the two S1/2 levels apart this many times as fast as it does the qubit's:
#: g(S) / ((g(S) − g(D)) / 2).
_HIDDEN = 2 * 2.00225664 / (2.00225664 - 1.2003340)
_SLOW_FIELD, _SLOW_BEAM = "slow variance of the qubit line", "slow variance of the laser's field"
_WHITE = "collective dephasing", "independent dephasing"
_HIDING, _TONES = "phase left by a hiding pulse", "imbalance of the MS tones"
_GLOBAL, _ADDRESSED = "field of the global beam", "field of the addressed beam"
_BEAM = tuple(f"{shape} of the global beam" for shape in ("slope", "curvature", "third order"))


def errors(calibration: Calibration, apparatus: Apparatus) -> Iterator[Error]:
    """Each error, with the size that it may well have in a calibrated trap."""
    # Other lines shift the qubit's in proportion to the power. Only that of MS pulses is measured
    # and followed, and it also holds a part from the imbalance of their tones.
    carrier = apparatus.dds[apparatus.global_beam.aoms[-1].dds[0]].rf.amplitude
    power = (carrier / calibration.ms_amplitude) ** 2 / 2
    shift = calibration.ms_light_shift * power
    yield Error("collective dephasing", NOISE, 150.0, "1/s")
    yield Error("independent dephasing", NOISE, 10.0, "1/s")
    yield Error("pumping error", ABSENCE, 1.5e-3, "")
    yield Error("variance of pulse areas", NOISE, 2e-4, "")
    yield Error("variance of MS angles", NOISE, 6e-4, "")
    yield Error("motion left by MS(π/2)", NOISE, 3e-3, "phonons")
    yield Error(_SLOW_FIELD, SPREAD, 100.0, "Hz²")
    yield Error(_SLOW_BEAM, SPREAD, 1.5e-4, "")
    yield Error("detuning", OFFSET, 20.0, "Hz")
    yield Error("global pulse area", OFFSET, 0.004, "")
    yield Error(_GLOBAL, OFFSET, 0.005, "")
    yield Error(_ADDRESSED, OFFSET, 0.005, "")
    yield Error("global pulse length", OFFSET, 15e-9, "s")
    yield Error("light shift of global pulses", OFFSET, 250.0, "Hz", shift)
    yield Error("MS angle", OFFSET, 0.015, "")
    yield Error("MS angle, short gates", OFFSET, 0.015, "")
    yield Error("MS phase", OFFSET, 0.015, "rad")
    yield Error("MS light shift", OFFSET, 40.0, "Hz")
    yield Error("turn by the rising edge of MS", OFFSET, 0.006, "rad")
    yield Error("turn by the falling edge of MS", OFFSET, 0.006, "rad")
    # A share of the intensity: 3 to 7% of the field in Schmidt-Kaler et al., quant-ph/0312162.
    yield Error("Z crosstalk", OFFSET, 0.003, "", 0.0025)
    yield Error(_TONES, OFFSET, 0.02, "")
    yield Error(_HIDING, OFFSET, 0.01, "rad")
    yield Error("hide detuning", OFFSET, 100.0, "Hz")
    for ion in range(calibration.ions):
        yield Error(f"Z angle, ion {ion}", OFFSET, 0.005, "")
    for name in _BEAM[: calibration.ions - 1]:
        yield Error(name, OFFSET, 0.012, "")


def evolution(
    protocol: Protocol,
    gate_times: Sequence[Sequence[Span]],
    calibration: Calibration,
    apparatus: Apparatus,
) -> Evolution | None:
    """`gate_times` has the start and end of each operation. None if there are too many."""
    ions, budget = protocol.ions, tuple(errors(calibration, apparatus))
    spins = 1 - 2 * (np.arange(2**ions) >> np.arange(ions)[::-1, None] & 1)
    total = spins.sum(axis=0)
    operators = {"S": total, "S²": total**2}
    operators |= {f"s{k}": spin for k, spin in enumerate(spins)}
    operators |= {f"s{k}S": spin * total for k, spin in enumerate(spins)}
    error_index = {error.name: index for index, error in enumerate(budget)} | {None: INTENDED}
    operator_index = {name: index for index, name in enumerate(operators)}
    steps: dict[Step, int] = {}
    sequences: dict[tuple[object, ...], tuple[int, tuple[int, ...]]] = {}

    def sequence(slices: Iterable[_Slice]) -> Iterator[int]:
        for axis, terms in slices:
            kept = tuple(
                (error_index[error], operator_index[operator], weight)
                for error, operator, weight in terms
                if weight and error in error_index
            )
            if kept:
                yield steps.setdefault(Step(axis, kept), len(steps))

    configurations = []
    for configuration, times in zip(protocol.configurations, gate_times, strict=True):
        repeats = 1 if configuration.repeats is None else configuration.repeats
        parts = configuration.prepare, configuration.process * repeats, configuration.measure
        timing, indices = _timing(times), []
        for circuit in parts:
            key = circuit, tuple(islice(timing, len(circuit)))
            if key not in sequences:
                slices = _circuit(*key, ions, calibration)
                sequences[key] = len(sequences), tuple(sequence(slices))
            indices.append(sequences[key][0])
        configurations.append((indices[0], indices[1], indices[2]))
    result = Evolution(
        budget,
        tuple(tuple(map(float, row)) for row in operators.values()),
        tuple(steps),
        tuple(played for _, played in sequences.values()),
        tuple(configurations),
    )
    return None if result.too_large else result


def _timing(times: Sequence[Span]) -> Iterator[Span]:
    """The dark time before each operation, and its duration, to the nanosecond."""
    for (_, before), (start, end) in zip([*times[:1], *times], times, strict=False):
        yield round(max(start - before, 0), 9), round(end - start, 9)


def _circuit(
    circuit: Circuit, timing: Sequence[Span], ions: int, calibration: Calibration
) -> Iterator[_Slice]:
    sensitivity = 1.0
    for gate, (dark, seconds) in zip(circuit, timing, strict=True):
        yield _field(dark, ions, sensitivity)
        if isinstance(gate, Transfer) and gate.line == "hide" and gate.ion is None:
            # An odd number of π takes |0> of every ion to S1/2(+1/2), or back.
            yield _field(seconds / 2, ions, sensitivity)
            if flash := flash_of(gate, calibration):
                shift = (_HIDING, "S", abs(gate.theta) / math.tau)
                yield None, [shift, *_intensity(ions, flash.qubit_phase)]
            if round(gate.theta / math.pi) % 2:
                sensitivity = 1 + _HIDDEN - sensitivity
            yield _field(seconds / 2, ions, sensitivity)
        else:
            yield from _gate(gate, seconds, ions, calibration, sensitivity)


def _gate(
    gate: Operation, seconds: float, ions: int, calibration: Calibration, sensitivity: float
) -> Iterator[_Slice]:
    match gate:
        case U(theta, phi, None) if seconds:
            yield from _rotation(theta, phi, seconds, ions)
        case MS(theta, phi) if flash := flash_of(gate, calibration):
            lit = min(sum(length * level for length, level in flash.envelope), seconds)
            yield _field((seconds - lit) / 2, ions)
            yield from _entangling(theta, phi, lit, flash.qubit_phase, ions, calibration.ms_time)
            yield _field((seconds - lit) / 2, ions)
        case Z(theta, ion):
            angle = theta % math.tau / 2
            light = angle * bool(seconds)  # a Z that takes no time is a change of phase, and exact
            terms: list[_Term] = [
                (None, f"s{ion}", angle),
                (f"Z angle, ion {ion}", f"s{ion}", light),
                (_ADDRESSED, f"s{ion}", 2 * light),
                (_SLOW_BEAM, f"s{ion}", 2 * light),
                ("variance of pulse areas", f"s{ion}", light**2),
                *(("Z crosstalk", f"s{k}", light) for k in (ion - 1, ion + 1) if 0 <= k < ions),
            ]
            yield None, terms + _field(seconds, ions, sensitivity)[1]
        case _:  # what other light does is part of the process under test
            yield _field(seconds, ions, sensitivity)


def _field(seconds: float, ions: int, sensitivity: float = 1.0) -> _Slice:
    exposure = sensitivity**2 * seconds / 2
    return None, [
        ("detuning", "S", math.pi * seconds),
        ("hide detuning", "S", math.pi * seconds * (sensitivity != 1)),
        (_SLOW_FIELD, "S", math.pi * sensitivity * seconds),
        ("collective dephasing", "S", exposure),
        *(("independent dephasing", f"s{k}", exposure) for k in range(ions)),
    ]


def _rotation(theta: float, phi: float, seconds: float, ions: int) -> Iterator[_Slice]:
    """The field acts in the middle of each quarter turn."""
    cuts = math.ceil(abs(theta) / (math.pi / 2))
    for cut in range(cuts + 1):
        angle = theta / 2 / cuts / (2 if cut in (0, cuts) else 1)
        terms: list[_Term] = [
            (None, "S", angle),
            ("global pulse area", "S", angle),
            (_GLOBAL, "S", angle),
            (_SLOW_BEAM, "S", angle),
            ("global pulse length", "S", angle / seconds),
            ("variance of pulse areas", "S", angle * theta / 2),
            *_uneven(ions, angle),
        ]
        yield phi, terms
        if cut < cuts:
            shift = "light shift of global pulses", "S", math.pi * seconds / cuts
            yield None, [*_field(seconds / cuts, ions)[1], shift]


def _uneven(ions: int, weight: float, coupled: bool = False) -> Iterator[_Term]:
    """The global beam's field at each ion, beside its mean over them, which is calibrated."""
    for name, shape in zip(_BEAM, _shapes(ions), strict=False):
        for k, share in enumerate(shape):
            yield name, f"s{k}S" if coupled else f"s{k}", weight * share


@cache
def _shapes(ions: int) -> list[list[float]]:
    """Orthonormal polynomials over the string, from the first order on."""
    shapes, sizes = np.linalg.qr(np.vander(np.arange(ions), increasing=True))
    return (shapes * np.sign(sizes.diagonal())).T[1:].round(12).tolist()


def _intensity(ions: int, shift: float) -> list[_Term]:
    """Later pulses follow the phase `shift` of a light shift, but only at the mean intensity."""
    return [*_uneven(ions, shift), (_GLOBAL, "S", shift), (_SLOW_BEAM, "S", shift)]


def _entangling(
    theta: float, phi: float, seconds: float, shift: float, ions: int, ms_time: float
) -> Iterator[_Slice]:
    """An MS gate as its loops in phase space (Sørensen and Mølmer, Phys. Rev. A 62, 022311).

    At the loop's angle x the gate is D(α S) exp(−iΦ S²), with Φ ∝ x − sin x and |α| ∝ sin(x/2).
    The field flips spins in the basis of S. A flip up and a flip down leave the mode 4α apart, so
    that their coherence falls to exp(−8|α|²). A rotation by ±β about S does the same, if that is
    cos 2β. A steady field keeps exp(−2|α|²) of its effect, where the rotations leave cos β.

    Unequal tones add a force along S' at right angles to S. To first order that is Σσz in step
    with Φ, and sin x (S S' + S' S). The latter is 2 S² at 45° plus (Σσz)², less the total spin,
    which adds up to nothing over a loop.

    `shift` is the phase by which the light shift turns an ion of the mean intensity.
    """
    share = abs(theta) / (math.pi / 2)
    loops = max(math.ceil(share - 1e-9), 1)
    nodes = loops * (2 + round(2 * share / loops))
    intensity = share * loops * (ms_time / seconds) ** 2
    field = _field(seconds / nodes / 2, ions)[1]
    field.append(("MS light shift", "S", math.pi * intensity * seconds / nodes / 2))
    field += _intensity(ions, shift / nodes / 2)
    # What the edges leave of the tones' drive of the carrier, which is at right angles to S.
    across, strength = phi + math.pi / 2, math.sqrt(intensity) / 2

    def turn(part: float, beta: float) -> _Slice:
        angle = part * theta / 4
        return phi, [
            (None, "S²", angle),
            (None, "S", beta / 2),
            ("MS angle", "S²", angle),
            (_GLOBAL, "S²", 2 * angle),
            (_SLOW_BEAM, "S²", 2 * angle),
            ("MS angle, short gates", "S²", angle * (1 - seconds / loops / ms_time)),
            ("variance of MS angles", "S²", angle * theta / 4),
            ("motion left by MS(π/2)", "S", part * share / loops * seconds / ms_time / 4),
            *_uneven(ions, 2 * angle, coupled=True),
        ]

    yield None, [("MS phase", "S", -0.5)]
    yield across, [("turn by the rising edge of MS", "S", strength)]
    done = tilt = 0.0
    for node in range(nodes):
        x = math.tau * loops * (node + 0.5) / nodes
        reached = (x - math.sin(x)) / (math.tau * loops)
        displaced = share / loops * math.sin(x / 2) ** 2 / 4  # |α|²
        beta = math.acos(math.exp(-8 * displaced)) / 2
        kept = math.exp(-2 * displaced) / math.cos(beta)
        skew = -kept * abs(theta) * round(math.sin(x), 12) / nodes / 8
        uneven = (_TONES, "S", -theta * (1 - math.cos(x)) / nodes / 4)
        here = [(e, a, w if e in _WHITE else kept * w) for e, a, w in (*field, uneven)]
        for new in (beta, -beta) if tilt >= 0 else (-beta, beta):
            yield turn(reached - done, new - tilt)
            yield None, [*here, (_TONES, "S²", skew)]
            yield phi + math.pi / 4, [(_TONES, "S²", 2 * skew)]
            done, tilt = reached, new
    yield turn(1 - done, -tilt)
    yield across, [("turn by the falling edge of MS", "S", strength)]
    yield None, [("MS phase", "S", 0.5)]
