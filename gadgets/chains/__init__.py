"""The built-in chains, as TOML files."""
