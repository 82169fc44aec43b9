"""The study of the controller's strategies."""
