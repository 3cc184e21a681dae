"""Work that refits a model or scores its predictions."""
