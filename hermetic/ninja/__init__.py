"""Ninja. The real one decides what is due; this package reads the same build file to know its steps."""
