"""Two labs, two brains, one clock. The interface is the `dyadlink` command."""
