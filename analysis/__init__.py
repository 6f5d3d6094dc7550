"""Counts to χ, T1 and T2. Needs neither ARTIQ nor the rest of iontomo."""
