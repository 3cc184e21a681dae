"""The sections of the report, each a sequence of blocks."""
