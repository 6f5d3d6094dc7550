"""RF is given in apparatus.toml alone, and a real trap gets none that its lab has not given."""

import shutil
from pathlib import Path

import pytest

from analysis.errors import InputError
from iontomo.cli.init import init
from iontomo.standalone.dataset_file import DatasetFile
from iontomo.standalone.runner import Request, simulate
from sim_backend.timeline import Tune
from sim_backend.trap import Trap
from tests.iontomo.calibrating.support import SIMULATED, request
from tests.iontomo.calibration.support import REAL, as_real, by_hand, own_bench

STORED_RF = {
    REAL + "attenuations": [3, 4.5, 6, 7.5],
    REAL + "global_frequency": 190e6,
    REAL + "carrier_amplitude": 0.2,
    REAL + "stark_amplitude": 0.9,
}


def sqpt(stored=None):
    return request("sqpt", stored=by_hand(1) | (stored or {}), shots=1, watch_ions=False)


@pytest.mark.parametrize("folder", ["empty", "from init", "with a copy of the standard bench"])
@pytest.mark.parametrize("experiment", ["sqpt", "calibrate"])
def test_a_real_trap_gets_no_rf_from_the_standard_bench(folder, experiment):
    if folder == "from init":
        init(Path())
    elif folder != "empty":
        own_bench("counter =", "# ours\ncounter =")
    with pytest.raises(InputError, match=r"needs an apparatus\.toml with your own RF"):
        as_real(request(experiment, stored=by_hand(1)))
    assert simulate(request("sqpt", shots=1)).record.simulated


def test_the_draft_serves_once_its_blanks_are_filled_in():
    init(Path())
    draft = Path(shutil.copy("apparatus.draft.toml", "apparatus.toml"))
    with pytest.raises(InputError, match="fill in each ___"):
        as_real(sqpt())
    text = draft.read_text()
    for key, value in {"frequency": 100e6, "amplitude": 0.25, "attenuation": 9}.items():
        text = text.replace(f"{key} = ___", f"{key} = {value}")
    draft.write_text(text)
    assert "ms_amplitude = 0.25" in text and "stark_amplitude = 0.25" in text
    assert not as_real(sqpt()).record.simulated


def test_init_carries_stored_rf_over_and_the_old_calibration_still_serves():
    DatasetFile().update(STORED_RF)
    init(Path())
    bench = as_real(sqpt(STORED_RF)).record.settings["apparatus"]
    assert [dds["rf"] for dds in bench["dds"].values()] == [
        [190e6, 1, 3],
        [80e6, 0.2, 4.5],
        [80e6, 0.2, 6],
        [240e6, pytest.approx(26**-0.5), 7.5],
    ]
    assert bench["addressed"][0]["stark_amplitude"] == 0.9
    assert DatasetFile().read() == STORED_RF


def test_stored_rf_with_no_attenuation_makes_only_a_draft():
    DatasetFile().update({REAL + "carrier_amplitude": 0.2})
    init(Path())
    assert not Path("apparatus.toml").exists()
    line = "dds_tone_b = { frequency = ___, amplitude = 0.2, attenuation = ___ }"
    assert line in Path("apparatus.draft.toml").read_text()


@pytest.mark.parametrize(("limit", "strongest"), [("", 0.25), (", max_amplitude = 0.4", 0.4)])
def test_a_real_aom_cools_with_no_more_than_its_lab_has_allowed(limit, strongest, monkeypatch):
    played, play = set(), Trap.play

    def watched(trap, events, offset_mu=0):
        played.update(e.asf for e in events if isinstance(e, Tune) and e.channel == "dds_tone_a")
        play(trap, events, offset_mu)

    monkeypatch.setattr(Trap, "play", watched)
    own_bench("0.25, attenuation = 0", f"0.25, attenuation = 6{limit}")
    as_real(sqpt({REAL + "aux_pi_time": 50e-6}))
    assert max(played) / 0x3FFF == pytest.approx(strongest, abs=1e-3)


def test_stored_rf_that_is_not_played_is_never_passed_over():
    with pytest.raises(
        InputError, match=r"carrier_amplitude gives dds_tone_a the amplitude 0\.125"
    ):
        simulate(request("sqpt", stored={SIMULATED + "carrier_amplitude": 0.125}))
    with pytest.raises(InputError, match=r"Give the amplitude of dds_tone_a.* in apparatus\.toml"):
        simulate(Request("calibrate", calibration={"carrier_amplitude": "0.125"}))
    own_bench()
    with pytest.raises(InputError, match="dds_global the attenuation 20, but the bench plays 6"):
        as_real(sqpt({REAL + "attenuations": [20] * 4}))
