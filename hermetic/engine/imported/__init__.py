"""What imported builds add to the engine: steps that write at real paths in the project."""
