"""Builds that outlive one command, and watching for changes."""
