"""What is wired where, and within which limits."""
