"""Runs in the file server's process: it answers FUSE requests by the rules, and records each answer."""
