"""The remote cache and the build farm. Only `settings` is cheap to import."""
