"""apparatus.toml, as people write and save it."""

import runpy
from pathlib import Path

import pytest

from analysis.errors import InputError
from iontomo.apparatus.loading import find_description, load_apparatus
from tests.real_artiq import ROOT


def load(bench="a", old="", new="", encode=str.encode, change=None):
    folder = ROOT / "examples" / f"bench_{bench}"
    text = (folder / "apparatus.toml").read_text(encoding="utf-8")
    assert old in text
    Path("apparatus.toml").write_bytes(encode(text.replace(old, new, 1)))
    device_db = runpy.run_path(str(folder / "device_db.py"))["device_db"]
    if change:
        change(device_db)
    return load_apparatus(device_db)


def test_clocks_chips_and_the_counter_come_from_the_device_db():
    a, b, c = map(load, "abc")
    assert (a.mu, a.dds["dds_397"].clock, a.dds["dds_397"].synchronised) == (1.25e-9, 800e6, True)
    assert (b.dds["urukul1_ch0"].chip, b.dds["urukul1_ch0"].clock, b.soc) == ("AD9912", 1e9, True)
    assert [bench.edge_counter for bench in (a, b, c)] == [False, False, True]
    assert not any(dds.synchronised for dds in c.dds.values())


@pytest.mark.parametrize("bench", "abc")
def test_an_example_is_short(bench):
    for path in (ROOT / "examples" / f"bench_{bench}").glob("*.*"):
        assert len(path.read_bytes().splitlines()) <= 80


def test_a_windows_editor_may_save_it_as_utf_8():
    assert load("b", encode=lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")) == load(
        "b"
    )
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load("b", encode=lambda text: text.encode("utf-16"))


@pytest.mark.parametrize(
    ("bench", "old", "new", "message"),
    [
        ("a", "counter =", "Counter =", "Counter is not a key of this file. Did you mean counter?"),
        ("a", '"pmt_in"', '"pmt_im"', "no device 'pmt_im'.* as counter. Did you mean pmt_in?"),
        ("a", '"pmt_in"', '"ttl5"', "ttl5 is a TTLOut. As counter, it must be"),
        ("a", '"pmt_in"', '"ttl1"', "ttl1 and line_trigger are one device"),
        ("a", '"pmt_in"', "pmt_in", "not valid TOML.*line 2"),
        ("a", "amplitude = 1, ", "", "dds.dp_729_global.amplitude is missing"),
        ("a", "attenuation = 6, ", "", "dds.dp_729_global.attenuation is missing"),
        ("a", "220e6", "220", "frequency is 220. Give the RF in Hz"),
        ("a", "220e6", '"220 MHz"', "as a plain number"),
        ("a", "220e6", "nan", "frequency is nan"),
        ("a", "220e6", "250e6", "250 MHz from dp_729_global, whose limits are 200 to 240 MHz"),
        ("a", "attenuation = 16", "attenuation = 9", "light.cool.dds_397 needs the attenuation 9"),
        ("a", "max_frequency", "max_freq", "Did you mean max_frequency?"),
        ("a", "passes = -2", "passes = 3", r"global.aoms\[0\].passes is 3"),
        ("a", "passes = 1", "passes = 2", "only a last, single-pass AOM"),
        ("a", '"sp_729_b"]', '"sp_729_c"]', "not under .dds.. Did you mean sp_729_"),
        ("a", '"sp_729_b"]', '"sp_729_a"]', "one DDS twice"),
        ("a", 'dds = "dp_729_right"', 'dds = "dp_729_left"', "on whenever another is"),
        ("a", "dds_397_sigma = true", "sp_729_a = true", "sp_729_a has two roles"),
        ("a", "dds_397_sigma = true", "dds_397 = true", "dds_397_sigma is in no beam"),
        ("a", "detect = {", "detect = { dds_854 = true,", "make a dark ion bright"),
        ("a", "detect = {", "detection = {", "Did you mean detect?"),
        ("a", "dds_866 = true", "dds_866 = 1", "Write true or false"),
        ("a", "dds_866 = true", "dds_886 = true", "no device 'dds_886'.*Did you mean dds_866"),
        ("a", "stark_amplitude = 1\n", "", "stark_amplitude is missing"),
        ("a", "[dds]", 'active_low = ["ttl5"]\n[dds]', "belongs to the last .table. above it"),
        ("b", "200e6, amplitude = 1", "200e6, amplitude = 0.5", "AD9912, whose amplitude is"),
        ("b", "repump = { urukul1_ch2 = true, urukul1_ch1 = true }", "", "light.repump is missing"),
        ("c", '["ttl8"', '["ttl7"', "active_low has 'ttl7', not a TTL of this file"),
        ("c", "amplitude = 0.5, att", "amplitude = 0.6, att", "limits are 0 to 0.5"),
        ("c", "# Bench", "#" * 70_000, "limit of 64 KiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(bench, old, new, message):
    with pytest.raises(InputError, match=rf"apparatus\.toml: .*{message}"):
        load(bench, old, new)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("urukul0_ch0", {"sw_device": None}, "needs a sw_device"),
        ("urukul0_ch0", {"pll_n": 40}, "no multiple of 1 / ref_period"),
    ],
)
def test_a_dds_that_cannot_serve_is_named(name, change, message):
    with pytest.raises(InputError, match=message):
        load(change=lambda device_db: device_db[name]["arguments"].update(change))


def test_an_ad9912_cannot_carry_a_phase():
    def swap(device_db):
        device_db["urukul0_ch0"] = device_db["urukul1_ch3"]

    with pytest.raises(InputError, match=r"urukul0_ch0 is a AD9912.*must be a AD9910"):
        load("b", change=swap)


def test_a_lab_with_no_description_is_told_to_write_one():
    device_db = runpy.run_path(str(ROOT / "examples" / "bench_b" / "device_db.py"))["device_db"]
    with pytest.raises(InputError, match=r"There is no .*apparatus\.toml.*iontomo init"):
        load_apparatus(device_db)


@pytest.mark.parametrize("name", ["apparatus.toml.txt", "apparatus.txt"])
def test_a_misnamed_description_does_not_fall_back_to_full_power(name):
    Path(name).touch()
    with pytest.raises(InputError, match=f"there is {name}. Rename it"):
        load_apparatus(runpy.run_path(str(ROOT / "device_db.py"))["device_db"])


def test_it_is_found_beside_the_device_db(tmp_path, monkeypatch):
    assert find_description({}) == tmp_path / "apparatus.toml"
    monkeypatch.setattr("sys.argv", ["artiq_run", "--device-db", "/lab/db.py", "dcqd.py"])
    assert find_description({}) == Path("/lab/apparatus.toml")
    assert find_description({"iontomo_apparatus": {"file": __file__}}) == Path(__file__)
    with pytest.raises(InputError, match="must name a file that exists"):
        find_description({"iontomo_apparatus": {"file": "missing.toml"}})
