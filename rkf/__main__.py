"""``python -m rkf``."""

from rkf_companion.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
