"""Small kernels that go wrong, and some that go right. Run by ARTIQ's Python; prints JSON."""

import json
import logging
import sys

import numpy as np
from artiq.coredevice.ad9910 import PHASE_MODE_TRACKING
from artiq.coredevice.comm_mgmt import CommMgmt
from artiq.experiment import EnvExperiment, TNone, at_mu, delay_mu, kernel, now_mu, rpc, syscall
from artiq.master.databases import DeviceDB
from artiq.master.worker_db import DeviceManager


@syscall
def open_the_shutter() -> TNone:
    raise NotImplementedError


class Kernels(EnvExperiment):
    def build(self):
        for name in ("core", "core_dma", "core_cache", "spi_urukul0", "loop_in", "loop_out"):
            self.setattr_device(name)
        self.setattr_device("dds_global")
        self.ttls = [self.get_device(f"ttl{i}") for i in range(7, 16)]
        self.total, self.log = 0, []

    @kernel
    def underflow(self):
        self.core.reset()
        for _ in range(1000):
            self.loop_out.pulse_mu(np.int64(200))  # too fast
            delay_mu(np.int64(200))

    @kernel
    def dma_underflow(self):
        with self.core_dma.record("dense"):
            for _ in range(500):
                self.loop_out.pulse_mu(np.int64(16))
                delay_mu(np.int64(16))
        handle = self.core_dma.get_handle("dense")
        self.core.reset()
        delay_mu(np.int64(1_000_000_000))
        self.core_dma.playback_handle(handle)

    @kernel
    def out_of_lanes(self):
        self.core.reset()
        for ttl in self.ttls:
            ttl.off()

    @kernel
    def collision(self):
        self.core.reset()
        at_mu(now_mu() & ~7)
        self.loop_out.pulse_mu(np.int64(3))
        self.core.wait_until_mu(now_mu() + 1000)

    @kernel
    def busy(self):
        self.core.reset()
        self.spi_urukul0.set_config_mu(2, 32, 16, 0)
        self.spi_urukul0.write(0)
        delay_mu(np.int64(-1000))
        self.spi_urukul0.write(0)
        self.core.wait_until_mu(now_mu())

    @kernel
    def overflow(self):
        self.core.reset()
        start = now_mu()
        end = self.loop_in.gate_rising_mu(np.int64(1_000_000))
        at_mu(start)
        for _ in range(70):
            delay_mu(np.int64(5000))
            self.loop_out.pulse_mu(np.int64(5000))
        self.core.wait_until_mu(end)
        return self.loop_in.count(end)

    @kernel
    def unsupported(self):
        open_the_shutter()

    @kernel
    def recursion(self) -> np.int32:
        return self.deeper(0)

    @kernel
    def deeper(self, depth: np.int32) -> np.int32:
        padding = [depth] * 200
        return self.deeper(depth + 1) + padding[depth % 200]

    @rpc(flags={"async"})
    def note(self, value):
        self.log.append(int(value))

    def ask(self) -> np.int32:
        return 2_000_000_000

    @kernel
    def wraps_and_writes_back(self):
        self.core_cache.put("row", [self.ask()])
        self.total = self.core_cache.get("row")[0] + self.ask()
        self.core.reset()
        end = now_mu() + 5_000_000_000
        self.core.wait_until_mu(end)
        self.note(self.core.get_rtio_counter_mu() - end)

    @kernel
    def dds(self):
        self.core.reset()
        self.dds_global.cpld.init()
        self.dds_global.init()
        self.dds_global.set_att_mu(200)
        self.dds_global.set_mu(0x12345678, 0, 1000, PHASE_MODE_TRACKING, np.int64(0))
        ftw, _, asf = self.dds_global.get_mu()
        self.core.break_realtime()
        attenuation = self.dds_global.get_att_mu()
        return ftw, asf, attenuation, self.dds_global.sync_data.sync_delay_seed


class Warnings(logging.Handler):
    def emit(self, record):
        outcome["warnings"].append(record.getMessage())


if __name__ == "__main__":
    devices = DeviceManager(DeviceDB(sys.argv[1]))
    experiment = Kernels((devices, None, None, {}))
    management = CommMgmt(devices.get_desc("core")["arguments"]["host"])
    logging.getLogger("artiq").addHandler(Warnings(logging.WARNING))
    outcomes = {}
    for name in sys.argv[2:]:
        outcome = outcomes[name] = {"warnings": []}
        management.clear_log()
        try:
            outcome["result"] = np.asarray(getattr(experiment, name)()).tolist()
        except Exception as error:
            outcome["error"] = f"{type(error).__name__}: {error}"
            outcome["traceback"] = str(getattr(error, "artiq_core_exception", ""))
        outcome.update(log=management.get_log(), total=int(experiment.total), notes=experiment.log)
    print(json.dumps(outcomes))
