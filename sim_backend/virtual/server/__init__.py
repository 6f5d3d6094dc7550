"""ARTIQ's network protocols, as a core device speaks them."""
