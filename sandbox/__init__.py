"""Run one command, show it only these files, and say what it touched.

Internal to the `hermetic` command; imports nothing from it.
"""
