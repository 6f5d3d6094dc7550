"""Counts as people keep them: tables, JSON and pyGSTi's data sets. See docs/tables.md.

Every form becomes a `Sheet` of text cells. `spellings` says what its words mean, `tally` adds up
its rows, and `reader` gives them a design.
"""
