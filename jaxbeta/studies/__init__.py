"""Simulation studies: simulate, fit and summarise, for each scenario and replicate."""
