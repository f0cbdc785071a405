#!/bin/sh
# This is $(MAKE). It tells hermetic when a make starts and ends.
. @FOLDER@/ask
PATH=${PATH#@FOLDER@/bin:}
hermetic_reply=run
[ -z "${HERMETIC_MAKE_LINE-}" ] || ask make "$HERMETIC_MAKE_LINE"
unset HERMETIC_MAKE_LINE HERMETIC_MAKE_ODD_SHELL
case $hermetic_reply in
follow) ;;
follow-odd-shell) export HERMETIC_MAKE_ODD_SHELL=1 ;;
*) exec @MAKE@ "$@" ;;
esac

HERMETIC_MAKE=$$ MAKEFILES="@FOLDER@/hook.mk $MAKEFILES" @MAKE@ --always-make "$@"
hermetic_status=$?
ask end $hermetic_status
exit $hermetic_status
