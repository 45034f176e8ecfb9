"""The `psstream` command."""
