"""What the two discount filters share."""
