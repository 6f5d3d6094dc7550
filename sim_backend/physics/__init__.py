"""The ion model behind `sim_backend.trap.Trap`. Nothing here is public.

events -> optics -> programs of light -> modulators -> steps -> solver -> probabilities
"""
