#!/bin/sh
# This is $(MAKE). It tells hermetic when a make starts and ends.
. @FOLDER@/ask
PATH=${PATH#@FOLDER@/bin:}
hermetic_reply=run
[ -z "${HERMETIC_MAKE_LINE-}" ] || ask make "$HERMETIC_MAKE_LINE"
unset HERMETIC_MAKE_LINE
[ "$hermetic_reply" = follow ] || exec @MAKE@ "$@"

HERMETIC_MAKE=$$ MAKEFILES="@FOLDER@/hook.mk $MAKEFILES" @MAKE@ --always-make "$@"
hermetic_status=$?
ask end $hermetic_status
exit $hermetic_status
