"""Simulated devices, and servers that stand in for vendors' software on the real protocols."""
