"""The timing report's parts, each made from the trace of a run on the virtual core."""
