"""What the daemon sends to the monitor's process."""
