"""Brings a project under hermetic: runs its recipes to learn what a manifest must say."""
