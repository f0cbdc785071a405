"""Turns a graph into a report. It prints nothing, and writes only to the store.

`coordinator` takes each target through three phases: `caching.deep`, `caching.shallow`, `running.runner`.
"""
