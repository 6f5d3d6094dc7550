from itertools import product

import numpy as np
import pytest

from analysis import Counts, Design, InputError, analyze
from analysis.channels.language import process_chi
from analysis.channels.pauli import chi_from_kraus
from analysis.data.schemes import SQPT
from tests.analysis.support import dcqd_design, draw, random_kraus, standard_design


@pytest.mark.parametrize(
    ("design", "cost"),
    [
        (standard_design(1), 36),
        (dcqd_design("bell_i"), 29),
        (dcqd_design(), 27),
        (SQPT.design(list(product(SQPT.states, "xyz"))), 22.5),
    ],
)
def test_design_costs(design, cost):
    assert design.rank == 16
    assert design.cost() == pytest.approx(cost)


def test_the_condition_number_of_dcqd():
    assert dcqd_design().condition_number == pytest.approx(6.20, abs=0.005)


@pytest.mark.parametrize("design", [dcqd_design(), standard_design(2)])
def test_probabilities_follow_the_born_rule(design):
    kraus = random_kraus(np.random.default_rng(0), design.qubits, 2)
    ancillas = np.eye(design.states.shape[-1] >> design.qubits)
    outputs = sum(k @ design.states @ k.conj().T for k in np.kron(kraus, ancillas))
    expected = np.einsum("ckij,cji->ck", design.effects, outputs).real
    assert np.allclose(design.probabilities(chi_from_kraus(kraus)), expected)


def test_trace_preservation_can_complete_a_design():
    rng = np.random.default_rng(0)
    ket, bras = random_kraus(rng, 4, 1)[0][0], random_kraus(rng, 4, 1)[0]
    projectors = bras[:, :, None] * bras[:, None].conj()
    effects = np.array([*projectors[:12], projectors[12:].sum(axis=0)])
    design = Design(np.outer(ket, ket.conj())[None], effects[None], 1)
    assert design.rank == 13
    assert design.complete
    truth = process_chi("amplitude_damping(0.3); rx(1)")
    assert np.abs(analyze(draw(design, truth, 10**11, rng), bootstrap=0).chi - truth).max() < 0.01


def test_an_incomplete_design_names_what_it_cannot_see():
    design = SQPT.design(list(product(["z+", "z-", "x+"], "xyz")))
    assert not design.complete
    assert design.cost() == design.condition_number == np.inf
    assert design.undetermined() == [("Y", "X"), ("Y", "Y"), ("Y", "Z")]
    with pytest.raises(InputError, match=r"3 of the 12 .* Y→X, Y→Y, Y→Z"):
        analyze(draw(design, process_chi("x"), 10, np.random.default_rng(0)))


@pytest.mark.parametrize("count", [-1, 0.5, np.nan, np.inf, 1e13])
def test_counts_must_be_whole(count):
    with pytest.raises(InputError, match="whole numbers"):
        Counts(dcqd_design(), np.full((4, 4), count))


def test_a_design_must_be_physical():
    good = dcqd_design()
    for states, effects, cause in [
        (2 * good.states, good.effects, "density matrix"),
        (good.states, good.effects / 2, "add up to 1"),
        (good.states[:3], good.effects, "shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            Counts(Design(states, effects, 1), np.ones((4, 4)))
