"""The ninja language: a file's text to its edges, and a dyndep file's to its statements.

It imports next to nothing, not even `typing` or `dataclasses`, because CMake starts `hermetic-ninja`
for each of the hundreds of checks that configuring can take.
"""
