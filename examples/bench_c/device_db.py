"""Bench C: an edge counter, and three Urukuls that other experiments use too."""


def local(module, name, **arguments):
    module = f"artiq.coredevice.{module}"
    return {"type": "local", "module": module, "class": name, "arguments": arguments}


def urukul(name, channel, chip, card, **dds):
    """The entries of one card, whose RTIO channels begin at `channel`."""
    lines = {"spi_device": f"spi_{name}", "io_update_device": f"ttl_{name}_io_update"}
    entries = {
        f"spi_{name}": local("spi2", "SPIMaster", channel=channel),
        f"ttl_{name}_io_update": local("ttl", "TTLOut", channel=channel + 1),
        f"{name}_cpld": local("urukul", "CPLD", **lines, **card),
    }
    for i in range(4):
        own = {"cpld_device": f"{name}_cpld", "sw_device": f"ttl_{name}_sw{i}", **dds}
        entries[f"ttl_{name}_sw{i}"] = local("ttl", "TTLOut", channel=channel + 2 + i)
        entries[f"{name}_ch{i}"] = local(chip.lower(), chip, chip_select=4 + i, **own)
    return entries


device_db = {
    "core": local("core", "Core", host="127.0.0.1", ref_period=1e-9, target="rv32g"),
    "core_cache": local("cache", "CoreCache"),
    "core_dma": local("dma", "CoreDMA"),
    **{f"ttl{i}": local("ttl", "TTLInOut", channel=i) for i in range(4)},
    **{f"ttl{i}": local("ttl", "TTLOut", channel=i) for i in range(4, 16)},
    **{f"ttl{i}_counter": local("edge_counter", "EdgeCounter", channel=16 + i) for i in range(4)},
}
for n in range(3):
    device_db |= urukul(f"urukul{n}", 20 + 6 * n, "AD9910", {"refclk": 125e6}, pll_n=32)

device_db.update(
    qubit_double_pass="urukul0_ch1",
    qubit_tone0="urukul1_ch0",
    qubit_tone1="urukul1_ch1",
    qubit_tone2="urukul1_ch2",
    trap_modulation="urukul0_ch3",
    probe_397="urukul2_ch0",
    sigma_397="urukul2_ch1",
    repump_866="urukul2_ch2",
    repump_854="urukul2_ch3",
)
