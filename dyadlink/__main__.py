"""`python -m dyadlink`, the same as the `dyadlink` command."""

from dyadlink.cli import main

if __name__ == "__main__":
    main()
