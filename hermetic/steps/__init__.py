"""Observed steps: the commands of make and ninja, run on the real files.

The plain tool decides what is due. hermetic may add a run, or answer one from the cache, and changes nothing
else. `decide` has that rule, and `build` follows one build from its start to its records.
"""
