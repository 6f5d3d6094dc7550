"""Bench B: a Kasli-SoC with one Urukul of AD9910s and one of AD9912s, neither synchronised."""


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
    "core": local("core", "Core", host="127.0.0.1", ref_period=1e-9, target="cortexa9"),
    "core_cache": local("cache", "CoreCache"),
    "core_dma": local("dma", "CoreDMA"),
    **{f"ttl{i}": local("ttl", "TTLInOut", channel=i) for i in range(4)},
    **{f"ttl{i}": local("ttl", "TTLOut", channel=i) for i in range(4, 8)},
    **urukul("urukul0", 8, "AD9910", {"refclk": 125e6, "clk_sel": 2}, pll_n=32),
    **urukul("urukul1", 14, "AD9912", {"refclk": 125e6, "clk_sel": 2}, pll_n=8),
}
