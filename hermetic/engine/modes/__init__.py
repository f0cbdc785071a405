"""Ways of using the coordinator other than one plain build: verify, watch, run and shell."""
