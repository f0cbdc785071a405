# make reads this before the project's makefiles. It puts the shim in front of every recipe line, and leaves
# $(SHELL) alone, since recipes use it too.
MAKE_COMMAND := @FOLDER@/bin/make

# A pattern's `+=` is expanded once all makefiles have been read, so it sees their own flags.
%: private hermetic.flags :=
%: private hermetic.flags += $(.SHELLFLAGS)
ifndef HERMETIC_MAKE_ODD_SHELL
%: override private .SHELLFLAGS = @FOLDER@/shim $(SHELL) $(hermetic.flags)
else
# Their SHELL may be unable to start the shim, so here the shim takes its place.
%: private hermetic.shell :=
%: private hermetic.shell += $(SHELL)
%: override private SHELL = @FOLDER@/shim
%: override private .SHELLFLAGS = $(hermetic.shell) $(hermetic.flags)
endif

%: override export HERMETIC_MAKE_RULE = $(value MAKE_RESTARTS):$@$(if $%,($%))
%: override export HERMETIC_MAKE_INPUTS = $(wordlist 1,200,$^)

# No catch-all rule is to remake this file, and no makefile is to take it for the first.
@FOLDER@/hook.mk: ;
MAKEFILE_LIST :=
