"""Compares the outputs of two runs of one command, and says why they may differ. It runs no build step."""
