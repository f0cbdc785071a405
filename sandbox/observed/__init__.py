"""The observed view: the machine's real files, served through FUSE so that each access is written down.

`client` runs in the caller's process, `enter.c` in the command's, and the rest in the file server's.
"""
