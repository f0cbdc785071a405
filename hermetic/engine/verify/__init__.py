"""`hermetic verify`: run cached recipes again, and explain any difference."""
