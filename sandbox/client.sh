#!/bin/sh
# The `hermetic` command inside a recipe. Each open of the call file is a conversation of its own:
# the argument count and the arguments go in, and an exit status and the text to print come back.
exec 3<>/hermetic/deps/:call || exit 2
printf '%s\0' "$#" "$@" >&3 2>/dev/null
read -r status <&3 || exit 2
case $status in
0) exec /bin/cat <&3 ;;
*) /bin/cat <&3 >&2; exit "$status" ;;
esac
