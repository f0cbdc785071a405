#!/bin/sh
# Starts a recipe on a worker, from the top of the input root. That is / on some farms and a folder on others.
root=${PWD%/}
own=$root/hermetic
. "$own/target.sh"

run_it_locally() {
    echo "$1"
    exit 113
}

for path in "$@"; do
    [ -e "$path" ] || run_it_locally "the worker has no $path"
done
mkdir -p "$own/out" "$root/tmp/home" && : >"$own/messages" && : >"$own/declared" || exit
(cd "$root/workspace" && set_times) 2>/dev/null || run_it_locally "the worker cannot date its leftovers"
umask 022
(recipe) >"$own/log" 2>&1 </dev/null
status=$?

[ ! -e "$own/asked" ] || run_it_locally "it asked for what was not sent: hermetic $(head -n 1 "$own/asked")"
[ "$status" = 0 ] || run_it_locally "it ended with status $status"
cd "$own/out" || exit
xargs -0 ls -d -- . <"$own/declared" >/dev/null 2>&1 || run_it_locally "a declared output is missing"
[ -z "$(find . ! -type f ! -type d ! -type l)" ] || run_it_locally "an output is a special file"
[ -z "$(find . -mindepth 1 ! -type l ! -perm -044)" ] || run_it_locally "an output is private"
# Farms refuse such a link, or put what it leads to in its place.
[ -z "$(find . -lname '/*')" ] || run_it_locally "an output is a link to an absolute path"
cat "$own/messages" "$own/log"
