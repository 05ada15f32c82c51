"""`python -m ensemble` is the command `ensemble`."""

from .presentation.cli import main

if __name__ == "__main__":
    main()
