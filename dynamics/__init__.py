"""A game or a linear SDE in, Gaussian transition linear models out; exact simulation."""
