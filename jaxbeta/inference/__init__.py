"""What a model must provide, and the machinery that runs it."""
