"""What is wired where, and within which limits. docs/apparatus.md describes the file."""
