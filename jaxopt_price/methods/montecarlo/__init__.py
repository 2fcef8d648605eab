"""Simulation and least-squares Monte Carlo."""
