"""What to build, and whether to.

The public surface is the command line, the manifest and the report. Of the Python names, only
`hermetic.__version__` is public; every module below is internal.
"""

__version__ = "0.1.0"

STORE_FOLDER = ".hermetic"
