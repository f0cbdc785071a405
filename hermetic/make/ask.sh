# Sends hermetic a message, and waits for $hermetic_reply. hermetic reads the rest from /proc.
ask() {
    @MKFIFO@ "@FOLDER@/$$" || exit 2
    { echo "$$ $*" >@FOLDER@/bell && read -r hermetic_reply; } <>"@FOLDER@/$$" || exit 2
}

MAKEFILES=${MAKEFILES-}
MAKEFILES=${MAKEFILES#@FOLDER@/hook.mk}
