"""One run of a recipe, from the queue to its trace."""
