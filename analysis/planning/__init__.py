"""The shots and the time that each method needs."""
