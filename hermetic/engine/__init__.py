"""Resolves a graph: decides what is still good, runs the rest, and gives an account of it.

`build` is the way in. `coordinator` takes each target through the phases: `deep`, then `check` on each
shallow trace, then `runner`.
"""
