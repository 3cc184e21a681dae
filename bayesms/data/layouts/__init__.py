"""One function per layout, which makes out the stays in a table."""
