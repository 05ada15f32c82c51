"""`python -m ensemble` is the command `ensemble`."""

from .cli.app import main

if __name__ == "__main__":
    main()
