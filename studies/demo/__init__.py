"""The paper's simulation section."""
