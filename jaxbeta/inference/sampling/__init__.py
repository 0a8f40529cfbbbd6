"""Running chains: their programs, their hardware, what they store, and checkpoints."""
