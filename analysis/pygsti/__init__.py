"""pyGSTi's data sets: from their circuits to the counts of one gate. See docs/pygsti.md."""
