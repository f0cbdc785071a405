"""Runs in the launcher's process: it mounts each run's root and starts its command."""
