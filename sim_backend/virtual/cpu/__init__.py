"""The kernel's RISC-V processor: memory, loading and exceptions."""
