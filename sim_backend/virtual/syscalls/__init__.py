"""The functions that kernels import from the firmware. After ARTIQ's firmware/ksupport."""
