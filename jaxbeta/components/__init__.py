"""The parts that models are built from, and their priors."""
