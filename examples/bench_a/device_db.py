"""Bench A: a Kasli at 100 MHz, three synchronised Urukuls, and a camera behind a controller."""


def local(module, name, **arguments):
    module = f"artiq.coredevice.{module}"
    return {"type": "local", "module": module, "class": name, "arguments": arguments}


def urukul(name, channel, chip, card, **dds):
    """The entries of one card, whose RTIO channels begin at `channel`."""
    lines = {"spi_device": f"spi_{name}", "io_update_device": f"ttl_{name}_io_update"}
    entries = {
        f"spi_{name}": local("spi2", "SPIMaster", channel=channel),
        f"ttl_{name}_io_update": local("ttl", "TTLOut", channel=channel + 1),
        f"ttl_{name}_sync": local("ttl", "TTLClockGen", channel=channel + 6, acc_width=4),
        f"{name}_cpld": local("urukul", "CPLD", **lines, **card),
    }
    for i in range(4):
        own = {"cpld_device": f"{name}_cpld", "sw_device": f"ttl_{name}_sw{i}", **dds}
        own["sync_delay_seed"] = own["io_update_delay"] = f"eeprom_{name}:{64 + 4 * i}"
        entries[f"ttl_{name}_sw{i}"] = local("ttl", "TTLOut", channel=channel + 2 + i)
        entries[f"{name}_ch{i}"] = local(chip.lower(), chip, chip_select=4 + i, **own)
    return entries


device_db = {
    "core": local("core", "Core", host="127.0.0.1", ref_period=1.25e-9, target="rv32g"),
    "core_cache": local("cache", "CoreCache"),
    "core_dma": local("dma", "CoreDMA"),
    "i2c_switch0": local("i2c", "I2CSwitch", address=0xE0),
    "i2c_switch1": local("i2c", "I2CSwitch", address=0xE2),
    **{f"ttl{i}": local("ttl", "TTLInOut", channel=i) for i in range(4)},
    **{f"ttl{i}": local("ttl", "TTLOut", channel=i) for i in range(4, 8)},
    "emccd": {
        "type": "controller",
        "host": "127.0.0.1",
        "port": 3272,
        "command": "iontomo camera -p {port} --bind {bind}",
    },
}
for n in range(3):
    name = f"urukul{n}"
    card = {"refclk": 100e6, "clk_sel": 2, "sync_device": f"ttl_{name}_sync"}
    device_db[f"eeprom_{name}"] = local("kasli_i2c", "KasliEEPROM", port=f"EEM{2 + 2 * n}")
    device_db |= urukul(name, 8 + 7 * n, "AD9910", card, pll_n=32, pll_vco=4)

device_db.update(
    pmt_in="ttl0",
    line_trigger="ttl1",
    camera_trigger="ttl4",
    dp_729_global="urukul0_ch0",
    sp_729_a="urukul0_ch1",
    sp_729_b="urukul0_ch2",
    dp_729_left="urukul1_ch0",
    dp_729_right="urukul1_ch1",
    dds_397="urukul2_ch0",
    dds_397_sigma="urukul2_ch1",
    dds_866="urukul2_ch2",
    dds_854="urukul2_ch3",
)
