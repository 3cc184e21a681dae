"""From a table to a checked history, whatever its layout."""
