"""`python -m geocarbon`, for installs whose scripts folder is not on the path."""

from geocarbon.cli import main

if __name__ == "__main__":
    main()
