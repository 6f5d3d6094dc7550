"""The maximum-likelihood χ, its uncertainty and the tests of its fit."""
