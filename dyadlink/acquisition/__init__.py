"""A device becomes a well-stamped LSL stream, with its gaps and health."""
