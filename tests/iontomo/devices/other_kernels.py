"""What another experiment may leave behind on a core. Run by ARTIQ's Python.

python other_kernels.py DEVICE_DB ADDRESS KERNEL
"""

import os
import runpy
import sys
from types import SimpleNamespace

from artiq.experiment import delay_mu, kernel, now_mu, rpc
from artiq.master.worker_db import DeviceManager


class Other:
    def __init__(self, devices):
        self.core, self.dma = devices.get("core"), devices.get("core_dma")
        self.ttl = devices.get("ttl6")
        self.cpld = devices.get("urukul0_cpld")
        self.held, self.free = devices.get("urukul0_ch0"), devices.get("urukul0_ch3")

    @rpc(flags={"async"})
    def die(self):
        os._exit(0)

    @kernel
    def killed_during_playback(self):
        with self.dma.record("other"):
            for _ in range(200):
                self.ttl.pulse_mu(10_000)
                delay_mu(10_000)
            self.ttl.on()
        handle = self.dma.get_handle("other")
        self.core.reset()
        self.die()
        while True:
            self.core.break_realtime()
            self.dma.playback_handle(handle)

    @kernel
    def killed_after_a_collision(self):
        self.core.reset()
        self.ttl.pulse_mu(1)
        self.core.wait_until_mu(now_mu() + 10_000)
        self.die()
        while True:
            self.core.reset()

    @kernel
    def ends_after_two_kinds_of_drops(self):
        self.core.reset()
        self.ttl.pulse_mu(1)
        delay_mu(1000)
        for _ in range(9):
            self.ttl.off()
        self.core.wait_until_mu(now_mu() + 10_000)

    @kernel
    def waits(self):
        """ARTIQ logs the dropped events that come with its end."""
        self.core.reset()
        self.core.wait_until_mu(now_mu() + 1_000_000_000)

    @kernel
    def sets_up_its_channels(self):
        """One is switched on by the card's register, and one by its TTL."""
        self.core.reset()
        self.cpld.init()
        self.held.init()
        self.free.init()
        self.held.set_mu(123456789)
        self.held.set_att_mu(100)
        self.free.set_att_mu(200)
        self.cpld.cfg_sw(0, True)
        self.free.sw.on()

    @kernel
    def reads_its_channels(self):
        self.core.reset()
        self.free.sw.off()
        delay_mu(10_000)
        switches = self.cpld.sta_read() & 9
        self.core.break_realtime()
        attenuators = self.cpld.get_att_mu()
        self.core.break_realtime()
        ftw = self.held.get_mu()[0]
        print(switches, attenuators & 0xFF, attenuators >> 24 & 0xFF, ftw)


if __name__ == "__main__":
    path, address, name = sys.argv[1:]
    entries = runpy.run_path(path)["device_db"]
    entries["core"]["arguments"].update(host=address, target="rv32g")
    database = SimpleNamespace(get=lambda key, resolve_alias: entries[key])
    getattr(Other(DeviceManager(database)), name)()
