"""Camera readout through the controller."""

import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import analysis
from iontomo.devices.camera_controller import CameraController
from sim_backend.camera import Sensor, SimulatedCamera
from sim_backend.physics.camera import Frame, default_rois
from tests.iontomo.runtime import telltale
from tests.iontomo.runtime.telltale import assert_sound
from tests.iontomo.runtime.test_faults import blocks_in
from tests.lab.master import HOST, free_ports, started
from tests.real_artiq import ARTIQ_PYTHON, ROOT, artiq_python, environment, needs_artiq
from tests.support import iontomo

ROIS = np.ravel(default_rois(2)).tolist()
RUN = ("-m", "iontomo", "run", telltale.__file__, "--trap", "ideal", "--seed", "0", "-o", "run.h5")


@pytest.mark.parametrize("exposures", [0, 2, 3, 4, 9])
def test_the_controller_tells_of_frames_too_few_or_too_many(exposures):
    camera = SimulatedCamera()
    controller, sensor = CameraController(camera), Sensor(camera)
    sensor.expose(Frame(0, [99, 99], [50.0, 50.0], 3.0, (1, 1)).exposure())
    controller.arm(3)
    for n in range(exposures):
        sensor.expose(Frame(0, [n, 40], [5.0, 40.0], 3.0, (1, n)).exposure())
    rows = controller.read(3, ROIS, 0.01)
    assert rows == [[n, 40] for n in range(exposures)][-4:]


class Flat:
    def __init__(self, image):
        self.images = [image]

    def next_frame(self, timeout):
        return self.images.pop() if self.images else None


def test_sums_neither_wrap_nor_fall_below_zero():
    def read(image):
        return CameraController(Flat(image)).read(1, ROIS, 0)

    assert read(np.full((128, 128), 65535, np.uint16)) == [[144 * 65535] * 2]
    assert read(np.full((128, 128), -0.5)) == [[0, 0]]
    with pytest.raises(ValueError, match="outside the frame of 64 × 100"):
        read(np.zeros((100, 64)))


def test_a_simulation_leaves_a_labs_own_controller_alone():
    with socket.create_server((HOST, 0)) as lab_camera:
        lab_camera.setblocking(False)
        entry = {"type": "controller", "host": HOST, "port": lab_camera.getsockname()[1]}
        source = (ROOT / "device_db.py").read_text()
        Path("device_db.py").write_text(source.replace('camera="grabber0"', f"camera={entry}"))
        assert iontomo(*RUN[2:], "shots=5").returncode == 0
        with pytest.raises(BlockingIOError):
            lab_camera.accept()
    assert_sound(analysis.load("run.h5"), 5)


@pytest.fixture
def wiring():
    (port,) = free_ports(1)
    return {"IONTOMO_CAMERA": "controller", "IONTOMO_CAMERA_PORT": str(port)}


@contextmanager
def controller(wiring, *options):
    port = wiring["IONTOMO_CAMERA_PORT"]
    command = [ARTIQ_PYTHON, "-m", "iontomo", "camera", "-p", port, *options]
    with started(command, env=environment()) as process:
        while True:
            assert process.poll() is None
            with socket.socket() as probe:
                if probe.connect_ex((HOST, int(port))) == 0:
                    break
            time.sleep(0.1)
        yield process


@contextmanager
def run_under_way(wiring):
    command = [ARTIQ_PYTHON, *RUN, "shots=100", "--set", "pace=1"]
    with started(command, env=environment(**wiring), stderr=subprocess.PIPE, text=True) as process:
        while blocks_in(Path().glob("*.journal")) < 2:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        yield process


@needs_artiq
@pytest.mark.parametrize("backend", ["sim", "virtual"])
def test_lost_and_false_frames_are_made_up_for(wiring, backend):
    with controller(wiring):
        run = (*RUN, "shots=60", "--set", "frame_loss=0.02", "--set", "false_frames=0.03")
        done = artiq_python(*run, cwd=".", IONTOMO_BACKEND=backend, **wiring)
    assert done.returncode == 0, done.stderr
    record = analysis.load("run.h5")
    assert_sound(record, 60)
    assert record.settings["faults"].keys() == {"a lost camera frame", "a surplus camera frame"}


@needs_artiq
def test_the_controller_gives_the_counts_of_a_grabber_and_answers_artiqs_tools(wiring):
    run = ("-m", "iontomo", "run", "dcqd", "shots=30", "--seed", 1, "--bootstrap", 0, "-o")
    tool = ("-m", "sipyco.sipyco_rpctool", HOST, wiring["IONTOMO_CAMERA_PORT"])
    with controller(wiring):
        artiq_python(*run, "controller.h5", cwd=".", **wiring)
        assert "True" in artiq_python(*tool, "call", "-t", "camera", "ping").stdout
        assert "arm" in artiq_python(*tool, "list-methods", "-t", "camera").stdout
    artiq_python(*run, "grabber.h5", cwd=".")
    assert np.array_equal(analysis.load("controller.h5").counts, analysis.load("grabber.h5").counts)
    check = artiq_python("-m", "iontomo", "check", "dcqd", "--target", "rv32g", **wiring)
    assert check.returncode == 0, check.stdout


@needs_artiq
def test_a_controller_that_dies_ends_the_run_with_its_shots_kept(wiring):
    with controller(wiring) as camera, run_under_way(wiring) as run:
        camera.kill()
        message = run.communicate(timeout=300)[1]
    assert run.returncode == 1
    assert "last by a failure of the camera controller" in message
    assert "Traceback" not in message
    assert_sound(analysis.load("run.h5"))


@needs_artiq
def test_a_controller_that_is_restarted_costs_no_shot(wiring):
    with controller(wiring) as camera, run_under_way(wiring) as run:
        camera.kill()
        camera.wait()
        with controller(wiring):
            message = run.communicate(timeout=300)[1]
    assert run.returncode == 0, message
    assert_sound(analysis.load("run.h5"), 100)


@needs_artiq
def test_a_missing_or_a_real_camera_is_refused_before_any_shot(wiring):
    assert "Start it with `iontomo camera -p" in artiq_python(*RUN, cwd=".", **wiring).stderr
    manual = (ROOT / "docs" / "camera.md").read_text()
    Path("my_camera.py").write_text(manual.split("```python\n")[1].split("```")[0])
    with controller(wiring, "--driver", "my_camera:MyCamera"):
        done = artiq_python(*RUN, "--overwrite", cwd=".", **wiring)
    assert "The trap is simulated, but the camera" in done.stderr
    assert blocks_in(Path().glob("*.journal")) == 0


@needs_artiq
@pytest.mark.parametrize(
    ("driver", "cause"),
    [("andor", "MODULE:CLASS"), ("nothing:Here", "No module"), ("io:BytesIO", "no method start")],
)
def test_a_wrong_driver_is_named(driver, cause, wiring):
    port = wiring["IONTOMO_CAMERA_PORT"]
    done = artiq_python("-m", "iontomo", "camera", "-p", port, "--driver", driver)
    assert done.returncode == 2
    assert cause in done.stderr
