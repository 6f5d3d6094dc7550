"""Batches of two-qubit fits, against single ones. Those take Newton steps alone, and are held to
cvxpy in test_likelihood.py."""

import numpy as np
import pytest

from analysis.channels.forms import to_choi
from analysis.channels.language import process_chi
from analysis.mle import likelihood
from analysis.mle.likelihood import Level, maximize_likelihood
from analysis.mle.splitting import trace_preserving
from analysis.mle.uncertainty import Resampler
from tests.analysis.support import depolarized, random_chi, standard_design

DESIGN, GATE, FITS = standard_design(2), process_chi("ms(pi/2, 0)"), 4


def assert_physical(chis):
    assert np.linalg.eigvalsh(chis).min() > -1e-12
    marginals = np.einsum("bikjk->bij", to_choi(chis).reshape(-1, 4, 4, 4, 4))
    assert np.abs(marginals - np.eye(4)).max() < 1e-12


@pytest.mark.parametrize(
    ("shots", "held", "uncertain"), [(100, False, False), (100, True, True), (10**5, True, False)]
)
def test_resamples_end_within_their_tolerance_with_hardly_a_newton_step(
    shots, held, uncertain, monkeypatch
):
    rng, truth = np.random.default_rng(0), depolarized(GATE, 0.05)
    shifts = [DESIGN.probabilities(random_chi(rng, 2, 1)) - 1 / 4 for _ in range(3)]
    nuisance = 0.01 * np.stack(shifts, axis=-1) if uncertain else None
    counts = Resampler(DESIGN, np.full(144, shots), rng, nuisance=nuisance).draw(truth, FITS)
    level = Level(GATE[None].repeat(FITS, axis=0), np.full(FITS, 0.95)) if held else None
    last = level and Level(level.functional[-1:], level.value[-1:])
    exact = maximize_likelihood(DESIGN, counts[-1:], last, nuisance=nuisance)

    steps, step = [], likelihood._Search._step
    monkeypatch.setattr(
        likelihood._Search, "_step", lambda self, *state: steps.append(step(self, *state))
    )
    fits = maximize_likelihood(DESIGN, counts, level, 0.02, truth[None].repeat(FITS, 0), nuisance)
    assert fits.converged.all()
    assert len(steps) <= 1
    assert_physical(fits.chi)
    assert fits.deviance[-1] / 2 == pytest.approx(exact.deviance[0] / 2, abs=0.02)
    assert np.abs(fits.chi[-1] - exact.chi[0]).max() < 0.01 / np.sqrt(shots)


def test_a_batch_of_unlike_tables_and_wrong_guesses_still_reaches_each_maximum():
    rng = np.random.default_rng(1)
    truths = np.array([random_chi(rng, 2, rank) for rank in (1, 1, 3, 16)])
    counts = rng.multinomial([[1], [600], [30], [5]], DESIGN.probabilities(truths))
    fits = maximize_likelihood(DESIGN, counts, guess=truths[::-1])
    assert fits.converged.all()
    assert_physical(fits.chi)
    for table, deviance in zip(counts, fits.deviance, strict=True):
        single = maximize_likelihood(DESIGN, table[None])
        assert deviance == pytest.approx(single.deviance[0], abs=1e-4)


def test_a_map_is_made_to_preserve_the_trace_at_its_own_rank():
    rng = np.random.default_rng(2)
    kraus = rng.normal(size=(16, 3)) + 1j * rng.normal(size=(16, 3))
    mended = trace_preserving(np.array([kraus @ kraus.conj().T, GATE]))
    assert_physical(mended)
    assert np.linalg.matrix_rank(mended[0], tol=1e-9) == 3
    assert np.allclose(mended[1], GATE)
