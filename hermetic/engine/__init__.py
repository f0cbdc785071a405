"""Resolves a graph: decides what is still good, runs the rest, and gives an account of it.

`build` is the way in. `coordinator` takes each target through the three phases: `caching.deep`,
`caching.shallow` and `running.runner`.
"""
