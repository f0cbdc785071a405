"""Runs in the caller's process: it starts workers, hands them jobs, and checks the machine."""
