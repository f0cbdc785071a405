"""The no-op path: answer a repeated request with no graph, no trace and no heavy import.

`notes` holds the stamp of every path that a build's probe looked at, in the project, the toolchain and the
store. While none has changed, the same build would decide the same way. `snapshot` keeps a report with its
notes, on the `shelf`. `reply` keeps what one command line printed for a snapshot, which spares even the
parser. If something has changed, `hermetic.resume` goes on from the snapshot.
"""
