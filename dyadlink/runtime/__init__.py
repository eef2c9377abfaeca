"""Threads, child processes, priorities, the log and this computer's clock."""
