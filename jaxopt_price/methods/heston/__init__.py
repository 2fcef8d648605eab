"""Heston's model: Fourier inversion for European options, and a grid for the rest."""
