"""The sampler for a latent Gaussian panel under any observation. The manual has an account of its sweep."""
