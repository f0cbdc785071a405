"""The content-addressed store. It degrades toward "rebuild", never toward a wrong answer.

VERSION, lock, records.lock
cas/blob/<pp>/<id>        file bytes
cas/tree/<pp>/<id>        tree manifests
build/trace/<pp>/<id>     shallow and deep traces, and host sets
build/target/<pp>/<key>   each target's record of candidate traces: mutable
build/index/<pp>/<key>    its older traces, with their fingerprints: mutable
build/checkouts/<key>     where each hermetic-out is
build/tally               counts for `stats`, and about how large the store is
build/cache/<pp>/<id>/    trees as folders
build/placed/<key>        the files that hermetic has put in a project
build/tmp/<lease>/        a running build's staging and sandboxes
memo/                     file hashes, no-op snapshots and times of use: safe to delete
"""
