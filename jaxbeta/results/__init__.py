"""The one result type, and its file."""
