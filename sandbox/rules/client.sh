#!/bin/sh
# The `hermetic` command inside a recipe. The file server takes the call from this process's arguments,
# and serves the answer as two commands: one that prints it, and an exit.
. /hermetic/deps/:call
exit 2
