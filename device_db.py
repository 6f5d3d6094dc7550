"""The crate of the standard bench. docs/lab.md says how to use your own table instead.

Nothing here is simulated. Each run of iontomo chooses its backend, and simulates a copy of this
table. IONTOMO_CORE_ADDR gives the core device's address. IONTOMO_CAMERA=controller reads the
camera through its controller, not a Grabber.
"""

import os
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

# ARTIQ takes this folder off the path again, and a bare clone is imported from it.
sys.path.append(str(Path(__file__).resolve().parent))


def local(module: str, name: str, **arguments: Any) -> dict[str, Any]:
    return {
        "type": "local",
        "module": f"artiq.coredevice.{module}",
        "class": name,
        "arguments": arguments,
    }


def artiq_major_version() -> int:
    try:
        return int(version("artiq").split(".")[0])
    except PackageNotFoundError:
        return 9


virtual = os.environ.get("IONTOMO_BACKEND") == "virtual"
host = os.environ.get("IONTOMO_CORE_ADDR") or ("127.0.0.1" if virtual else None)

# The crate, as artiq_ddb_template writes it for a Kasli 2 with a DIO on EEM0 (four inputs with
# edge counters, four outputs), a DIO on EEM1, a synchronised Urukul on EEM2/3, and a Grabber.
device_db: dict[str, Any] = {
    "core": local("core", "Core", host=host, ref_period=1e-9, target="rv32g"),
    "core_cache": local("cache", "CoreCache"),
    "core_dma": local("dma", "CoreDMA"),
    "i2c_switch0": local("i2c", "I2CSwitch", address=0xE0),
    "i2c_switch1": local("i2c", "I2CSwitch", address=0xE2),
    **{f"ttl{i}": local("ttl", "TTLInOut", channel=i) for i in range(4)},
    **{f"ttl{i}": local("ttl", "TTLOut", channel=i) for i in range(4, 8)},
    **{f"ttl{i}_counter": local("edge_counter", "EdgeCounter", channel=8 + i) for i in range(4)},
    **{f"ttl{i}": local("ttl", "TTLOut", channel=4 + i) for i in range(8, 16)},
    "eeprom_urukul0": local("kasli_i2c", "KasliEEPROM", port="EEM2"),
    "spi_urukul0": local("spi2", "SPIMaster", channel=0x14),
    "ttl_urukul0_sync": local("ttl", "TTLClockGen", channel=0x15, acc_width=4),
    "ttl_urukul0_io_update": local("ttl", "TTLOut", channel=0x16),
    **{f"ttl_urukul0_sw{i}": local("ttl", "TTLOut", channel=0x17 + i) for i in range(4)},
    "urukul0_cpld": local(
        "urukul",
        "CPLD",
        spi_device="spi_urukul0",
        sync_device="ttl_urukul0_sync",
        io_update_device="ttl_urukul0_io_update",
        refclk=125e6,
        clk_sel=2,
        clk_div=0,
        **({"proto_rev": 9} if artiq_major_version() >= 9 else {}),
    ),
    **{
        f"urukul0_ch{i}": local(
            "ad9910",
            "AD9910",
            pll_n=32,
            pll_en=1,
            chip_select=4 + i,
            cpld_device="urukul0_cpld",
            sw_device=f"ttl_urukul0_sw{i}",
            sync_delay_seed=f"eeprom_urukul0:{64 + 4 * i}",
            io_update_delay=f"eeprom_urukul0:{64 + 4 * i}",
        )
        for i in range(4)
    },
    "grabber0": local("grabber", "Grabber", channel_base=0x1B),
    **{f"led{i}": local("ttl", "TTLOut", channel=0x1D + i) for i in range(3)},
}

# What is plugged in where. With no apparatus.toml, the experiments use these names.
device_db.update(
    dds_global="urukul0_ch0",  # 729 nm global beam, double-pass AOM
    dds_tone_a="urukul0_ch1",  # its single-pass AOM: carrier pulses and the red MS tone
    dds_tone_b="urukul0_ch2",  # the same AOM, through a combiner: the blue MS tone
    dds_addressed="urukul0_ch3",  # 729 nm addressed beam, double-pass AOM
    pmt="ttl0_counter",
    ttl_mains="ttl1",  # optional: one rising edge in every mains cycle
    ttl_cooling="ttl4",  # 397 nm, Doppler cooling
    ttl_detection="ttl5",  # 397 nm, detection
    ttl_pumping="ttl6",  # 397 nm σ⁻
    ttl_repump="ttl7",  # 854 nm
    ttl_address0="ttl8",  # deflector position, low bit of the ion's index
    ttl_address1="ttl9",  # and high bit
    ttl_camera="ttl10",  # the camera exposes while this is high
    camera="grabber0",
)

if os.environ.get("IONTOMO_CAMERA") == "controller":
    device_db["camera"] = {
        "type": "controller",
        "host": "127.0.0.1",
        "port": int(os.environ.get("IONTOMO_CAMERA_PORT", "3272")),
        "command": "iontomo camera -p {port} --bind {bind}",
    }
