"""Users' files in, checked observations and scenarios out."""
