from dataclasses import replace

import numpy as np
import pytest

from analysis.channels.language import process_chi
from tests.analysis.support import dcqd_design, make_record


@pytest.fixture
def record():
    return make_record(dcqd_design(), process_chi("x"), 1, np.random.default_rng(0))


def test_on_the_camera_only_a_count_above_the_threshold_is_bright(record):
    counts = np.array([[20, 7], [20, 8], [21, 7], [21, 8]])
    outcomes = replace(record, thresholds=np.array([20, 7]), counts=counts).outcomes()
    assert outcomes.tolist() == [0b00, 0b01, 0b10, 0b11]


def test_on_the_pmt_only_a_count_above_a_threshold_adds_an_ion(record):
    changes = {"readout": "pmt", "effects": record.effects[:, :3], "thresholds": np.array([7, 20])}
    outcomes = replace(record, counts=np.array([[7], [8], [20], [21]]), **changes).outcomes()
    assert outcomes.tolist() == [0, 1, 1, 2]


def test_a_record_that_is_cut_to_fewer_configurations_still_plays_each_once(record):
    arrays = {name: getattr(record, name)[:2] for name in ("labels", "states", "effects", "waits")}
    cut = replace(record, configuration=record.configuration % 2, **arrays)
    assert cut.repeats.tolist() == [1, 1]
