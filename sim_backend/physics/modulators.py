"""When the 729 nm light really arrives: the AOMs' delay and dead time."""

from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from sim_backend.physics.light import Span, Tone
from sim_backend.profile import Profile


class _Flash(NamedTuple):
    """One beam's tones from start_mu to end_mu. Their phases hold at origin_mu."""

    start_mu: int
    end_mu: int
    origin_mu: int
    tones: tuple[Tone, ...]


def arriving(profile: Profile, spans: Sequence[Span]) -> list[Span]:
    """The spans at the ions, given those that the RF asks for. Light past their end is lost."""
    delays = (profile.aom_delay, profile.addressed_delay)
    if not (any(delays) or profile.dead_time):
        shining = list(spans)
        for index in {i for i, span in enumerate(spans) for tone in span.tones if not tone.rabi}:
            shining[index] = spans[index]._replace(
                tones=tuple(t for t in spans[index].tones if t.rabi)
            )
        return shining
    edges = [0, *accumulate(span.duration_mu for span in spans)]
    beams = [
        list(_flashes(profile, spans, edges, bool(addressed), round(delay * 1e9)))
        for addressed, delay in enumerate(delays)
    ]
    starts = [[flash.start_mu for flash in beam] for beam in beams]
    resonant = [(span.pumping, span.repump) for span in spans]
    cuts = {0, edges[-1]}
    cuts.update(t for t, (a, b) in zip(edges[1:], pairwise(resonant), strict=False) if a != b)
    cuts.update(t for beam in beams for flash in beam for t in flash[:2] if t < edges[-1])
    result = []
    for start, end in pairwise(sorted(cuts)):
        tones: list[Tone] = []
        for beam, own in zip(beams, starts, strict=True):
            index = bisect(own, start) - 1
            if index >= 0 and start < beam[index].end_mu:
                seconds = (start - beam[index].origin_mu) * 1e-9
                tones += [tone.after(seconds) for tone in beam[index].tones]
        result.append(Span(end - start, tuple(tones), *resonant[bisect(edges, start) - 1]))
    return result


def _flashes(
    profile: Profile, spans: Sequence[Span], edges: list[int], addressed: bool, delay_mu: int
) -> Iterator[_Flash]:
    """Light starts late by the dead time."""
    dead_mu = round(profile.dead_time * 1e9)
    beam = [[t for t in span.tones if (t.position is not None) == addressed] for span in spans]
    lit_from = None
    for index, tones in enumerate(beam):
        shining = tuple(tone for tone in tones if tone.rabi)
        if not shining:
            lit_from = None
            continue
        lit_from = edges[index] + dead_mu if lit_from is None else lit_from
        start, end = max(edges[index], lit_from) + delay_mu, edges[index + 1] + delay_mu
        if end > start:
            yield _Flash(start, end, edges[index] + delay_mu, shining)
