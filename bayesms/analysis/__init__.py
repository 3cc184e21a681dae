"""An analysis file (TOML), turned into calls of the public API."""
