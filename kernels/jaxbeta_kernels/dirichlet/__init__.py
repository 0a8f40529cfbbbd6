"""Shares that sum to one: the Dirichlet distribution with a softmax mean, and the sampler of its dynamic model."""
