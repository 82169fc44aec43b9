"""Tables, figures and files, written whole or not at all."""
