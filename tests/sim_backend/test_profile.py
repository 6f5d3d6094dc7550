"""Trap profiles, as people write and save them."""

import json
import re
from pathlib import Path

import pytest

from sim_backend.profile import STOCK, Profile, ProfileError, load_profile, trap_name
from sim_backend.wiring import trap_settings

MANUAL = Path(__file__).parents[2] / "docs" / "simulator.md"
TEXT = '# café, 5 µs\nbase = "ideal"\nt1 = 0.05\nT2 = 4e-2\ndephasing = "Independent"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_as_editors_save_it(tmp_path, encoding, newline):
    path = tmp_path / "trap.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    settings = {"t1": "0.05", "t2": " 0.04", "dephasing": "independent"}
    assert load_profile(str(path)) == load_profile("ideal", settings)


def test_overrides_beat_the_file_and_the_file_beats_its_base(tmp_path):
    path = tmp_path / "trap.toml"
    path.write_text("t1 = 2\ncrosstalk = 0.03")
    profile = load_profile(str(path), {"t1": "3"})
    assert (profile.t1, profile.crosstalk, profile.t2) == (3, 0.03, 19.4e-3)


@pytest.mark.parametrize("trap", STOCK)
def test_a_description_is_strict_json_and_gives_the_profile_back(trap):
    profile = load_profile(trap)
    assert Profile(**json.loads(json.dumps(profile.describe(), allow_nan=False))) == profile


def test_a_draw_picks_one_realistic_trap_however_it_is_given(tmp_path):
    path = tmp_path / "trap.toml"
    path.write_text('base = "Realistic"\ndraw = 7')
    drawn = load_profile("realistic", {"draw": " 7"})
    settings = trap_settings({"IONTOMO_TRAP": "realistic", "IONTOMO_SET": "draw=7"})
    assert load_profile(str(path)) == load_profile(settings["trap"], settings["overrides"]) == drawn
    assert load_profile(str(path), {"draw": "0"}) == load_profile("realistic") != drawn
    changed = load_profile("realistic", {"draw": "7", "dead_time": "0"})
    assert changed == drawn.model_copy(update={"dead_time": 0})


def test_a_file_may_add_ranges_and_a_draw_keeps_its_other_values(tmp_path):
    path = tmp_path / "trap.toml"
    path.write_text('base = "realistic"\nheating_rate = [10, 11]\ncamera_offset = [7, 9]')
    traps = [load_profile(str(path), {"draw": str(draw)}) for draw in range(20)]
    assert len({trap.heating_rate for trap in traps if 10 <= trap.heating_rate <= 11}) == 20
    assert {trap.camera_offset for trap in traps} == {7, 8, 9}
    assert traps[3].rabi_scale == load_profile("realistic", {"draw": "3"}).rabi_scale
    for text in (
        'base = "realistic"\nt1 = [1, inf]',
        'base = "realistic"\nt1 = [1]',
        "t1 = [1, 2]",
    ):
        path.write_text(text)
        with pytest.raises(ProfileError, match=r"t1 is \[1"):
            load_profile(str(path))


def test_a_harsh_trap_is_the_realistic_one_of_its_draw_and_only_gains_keys():
    nominal = dict(load_profile("nominal"))
    realistic, harsh = (dict(load_profile(trap, {"draw": "5"})) for trap in ("realistic", "harsh"))
    gained = {key for key in harsh if harsh[key] != realistic[key]}
    assert {"mains_field", "leakage", "aom_warming"} < gained
    assert all(realistic[key] == nominal[key] for key in gained)
    assert trap_name("Harsh", {"draw": "5"}) == "harsh, draw 5"


def test_draws_fill_the_ranges_that_the_manual_gives():
    manual = MANUAL.read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| [^|`]+ \| ((?:`\w+`,? )+)\| (\S+)(?: to (\S+))? \|", manual, re.MULTILINE
    )
    ranges = {key: row[1:] for row in rows for key in re.findall(r"\w+", row[0])}
    traps = [load_profile("harsh", {"draw": str(draw)}) for draw in range(100)]
    nominal = load_profile("nominal")
    assert set(ranges) == {key for key, value in traps[0] if value != getattr(nominal, key)}
    for key, (low, high) in ranges.items():
        values = [getattr(trap, key) for trap in traps]
        low, high = (
            getattr(load_profile("nominal", {key: end}), key) for end in (low, high or low)
        )
        margin = (high - low) / 10
        assert low <= min(values) <= low + margin
        assert high - margin <= max(values) <= high


@pytest.mark.parametrize("draw", ["-1", "1.5", "one", "", "9" * 5000], ids=lambda text: text[:4])
def test_a_draw_is_a_whole_number(draw):
    with pytest.raises(ProfileError, match="whole number"):
        load_profile("realistic", {"draw": draw})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"rabi_scal": "1"}, "Did you mean rabi_scale"),
        ({"draw": "3"}, "Give --trap realistic"),
        ({"camera_offset": "1.5"}, "valid integer"),
        ({"zzzz": "1"}, "The keys are t1, t2"),
        ({"t1": "19 ms"}, "t1 is '19 ms'. Write a plain number"),
        ({"t1": "-1"}, "t1 is '-1'"),
        ({"t1": "nan"}, "t1 is 'nan'"),
        ({"lost_for": "nan"}, "lost_for is 'nan'"),
        ({"laser_detuning": "inf"}, "finite"),
        ({"crosstalk": "5"}, "less than or equal to 1"),
        ({"dephasing": "both"}, "'collective' or 'independent'"),
        ({"t1": "0.005"}, "cannot exceed 2 t1 = 0.01 s"),
    ],
)
def test_bad_overrides(overrides, message):
    with pytest.raises(ProfileError, match=message):
        load_profile("nominal", overrides)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"t1 = 1,5", "not valid TOML"),
        (TEXT.encode("utf-16"), "Save it as UTF-8"),
        (TEXT.encode("cp1252"), "Save it as UTF-8"),
        (b"# t1 = 1", "sets nothing"),
        (b"t1 = true", "should be a number"),
        (b"t1 = [1]", "t1 is"),
        (b"t1 = 1\nT1 = 2", "twice"),
        (b"[trap]\nt1 = 1", r"Remove \[trap\]"),
        (b'base = "perfect"', "Choose"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not valid TOML"),
        pytest.param(b"t1 = " + b"[" * 5000, "not valid TOML", id="nested"),
        pytest.param(b"#" * 70_000, "64 KiB", id="oversized"),
    ],
)
def test_bad_files(tmp_path, content, message):
    path = tmp_path / "trap.toml"
    path.write_bytes(content)
    with pytest.raises(ProfileError, match=message):
        load_profile(str(path))


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path, tmp_path / "nominl"):
        with pytest.raises(ProfileError, match="Give ideal, nominal, realistic, harsh or"):
            load_profile(str(path))


@pytest.mark.parametrize("text", ["t1=2 t2=0,5", "t1=2,t2=0,5", " t1=2; t2=0,5, "])
def test_the_environment_takes_lists_and_leaves_a_decimal_comma_to_be_refused(text):
    assert trap_settings({"IONTOMO_SET": text})["overrides"] == {"t1": "2", "t2": "0,5"}


def test_the_manual_lists_every_key_with_its_stock_values():
    manual = MANUAL.read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (\S+) \| (\S*) ?\|", manual, re.MULTILINE)
    assert [key for key, _, _ in rows] == list(Profile.model_fields)
    assert Profile(**{key: nominal for key, nominal, _ in rows}) == load_profile("nominal")
    assert Profile(**{key: own or other for key, other, own in rows}) == load_profile("ideal")
