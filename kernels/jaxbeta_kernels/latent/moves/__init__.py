"""One file for each move of the sweep. Every one of them leaves the exact posterior as it is."""
