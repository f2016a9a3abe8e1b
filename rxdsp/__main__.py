"""`python -m rxdsp` is the same as `rxdsp`."""

from rxdsp.cli import main

if __name__ == "__main__":
    main()
