"""What to build, and whether to.

The public surface is the command line, the manifest and the report. Of the Python names, only
`hermetic.__version__` is public; every module below is internal.
"""

__version__ = "0.1.0"

STORE_FOLDER = ".hermetic"


def folders_above(folder: str) -> list[str]:
    """An absolute `folder` and those that hold it, nearest first."""
    names = folder.rstrip("/").split("/")
    return ["/".join(names[:count]) or "/" for count in range(len(names), 0, -1)]
