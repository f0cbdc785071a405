"""Builds a graph of sealed targets, and gives a report. It prints nothing, and writes only to the store.

`coordinator` takes each target through three phases: `caching.deep`, `caching.shallow`, `running.runner`.
`leftovers` keeps what earlier builds have left from changing a result. `in_place` keeps the accounts of
the targets that write in the project itself.
"""
