"""Counts as people keep them: tables and JSON. See docs/tables.md.

Every form becomes a `Sheet` of text cells. `spellings` says what its words mean, unless the user's
`Reading` says otherwise. `tally` adds up its rows, and `settings` or `scans` gives them a design.
"""
