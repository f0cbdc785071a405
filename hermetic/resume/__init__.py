"""Takes a build up where the last one of the same request left off, as a server does, but from the store.

A snapshot carries the `graph`, so that manifests are parsed only when they change, and the `hits` with the
index from files to targets, so that an edit opens only the traces that it bears on.
"""
