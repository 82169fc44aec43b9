"""What an agent loses against its best response."""
