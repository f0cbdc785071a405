"""Runs in the launcher and its lanes: the processes that mount each run's root and start its command."""
