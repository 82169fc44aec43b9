"""A model with its population, schedule and error set; its TOML form; the examples."""
