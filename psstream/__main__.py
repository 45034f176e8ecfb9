"""Lets `python -m psstream` stand for `psstream`."""

from psstream.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
