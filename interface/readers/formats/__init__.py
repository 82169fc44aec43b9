"""One module for each form in which a table is saved, and for the spelling of its cells."""
