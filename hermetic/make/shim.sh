#!/bin/sh
# Stands in for one recipe line: "$@" is the shell, its flags and the line. The makefile's SHELL runs this.
# Perl hands it to the shell named above, and Python to the one at the end.
''':'
. @FOLDER@/ask
if [ -z "${HERMETIC_MAKE_RULE-}" ]; then # $(shell) in a recipe
    : >@FOLDER@/shell-was-called
    exec "$@"
fi
ask line "$HERMETIC_MAKE" "$PPID"
case $hermetic_reply in
follow) export HERMETIC_MAKE_LINE=$$ PATH="@FOLDER@/bin:$PATH" ;;
run) ;;
*)
    [ ! -f "@FOLDER@/$$.log" ] || { cat "@FOLDER@/$$.log" && rm "@FOLDER@/$$.log"; }
    exit "$hermetic_reply"
    ;;
esac

# Only a make that is followed is to offer every recipe.
unset HERMETIC_MAKE_RULE HERMETIC_MAKE_INPUTS
case ${MAKEFLAGS-} in B*) MAKEFLAGS=${MAKEFLAGS#B} MFLAGS=-${MFLAGS#-B} ;; esac
hermetic_status=0
"$@" || hermetic_status=$?
ask end $hermetic_status
exit $hermetic_status
'''
import os, sys
os.execv("/bin/sh", ["/bin/sh", *sys.argv])
