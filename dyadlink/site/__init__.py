"""The only place that wires parts together: the daemon, the demo and replay."""
