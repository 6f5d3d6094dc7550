"""A protocol as OpenQASM circuits for another lab's sequencer. See docs/export.md."""
