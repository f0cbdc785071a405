#!/bin/sh
# The `hermetic` command on a worker. It answers from what was sent. Any other call is noted, and the run
# is repeated locally, also if the recipe ignores the failure.
own=${0%/bin/hermetic}
root=${own%/hermetic}
. "$own/target.sh"

call=$*
not_sent() {
    printf '%s\n' "$call" >>"$own/asked"
    exit 2
}

[ $# -gt 0 ] || not_sent
verb=$1
shift
case $verb:$#:$1 in
config-get:[12]:*)
    config "$1" || { [ $# = 2 ] && printf '%s\n' "$2"; }
    ;;
need:*:--id)
    shift
    for name; do dependency "$name" && printf '%s %s\n' "$tree" "$own/deps/$folder" || not_sent; done
    ;;
need:[1-9]*)
    for name; do dependency "$name" && printf '%s\n' "$own/deps/$folder" || not_sent; done
    ;;
source:[1-9]*)
    # Only a plain path to a file: a folder may hold more than was sent, and a link may lead anywhere.
    for path; do
        case $path in
        -*) not_sent ;;
        "$root/workspace"/*) ;;
        /*) not_sent ;;
        *) path=$cwd/$path ;;
        esac
        [ -f "$path" ] && is_sent "${path#"$root/workspace/"}" || not_sent
        printf '%s\n' "$path"
    done
    ;;
glob:1:*)
    matches '%s\n' "$1" || not_sent
    ;;
glob:2:-0)
    matches '%s\0' "$2" || not_sent
    ;;
log:*)
    printf '%s\n' "$*" >>"$own/messages"
    ;;
declare-output:[1-9]*)
    for path; do
        path=${path#"$own/out/"}
        case /$path/ in //* | /./ | */../*) not_sent ;; esac
        printf '%s\0' "$path" >>"$own/declared"
    done
    ;;
*) not_sent ;;
esac
