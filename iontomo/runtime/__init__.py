"""The run stage: blocks of shots, faults, the journal and the live view."""
