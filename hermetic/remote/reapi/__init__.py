"""A client of the Remote Execution API, version 2. It knows nothing of targets, traces or the store."""
