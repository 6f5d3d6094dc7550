"""The lab's device DB, with the names and loopback cables that ARTIQ's hardware tests ask for."""

import runpy
from pathlib import Path

device_db = runpy.run_path(str(Path(__file__).resolve().parents[4] / "device_db.py"))["device_db"]
device_db["clock0"] = {
    "type": "local",
    "module": "artiq.coredevice.ttl",
    "class": "TTLClockGen",
    "arguments": {"channel": 0x20},
}
device_db["spi_sampler"] = {
    "type": "local",
    "module": "artiq.coredevice.spi2",
    "class": "SPIMaster",
    "arguments": {"channel": 0x21},
}
device_db.update(
    led="led0",
    ttl_out="ttl11",
    ttl_out_serdes="ttl11",
    loop_out="ttl12",
    loop_in="ttl2",
    loop_in_counter="ttl2_counter",
    loop_clock_out="clock0",
    loop_clock_in="ttl3",
)
