"""Real projects, each put through a maintainer's day under hermetic. Run it as `./dev corpus`.

`trial` is the procedure. A module named in `__main__.LISTS` supplies `PROJECTS`, and the `Driver` that
knows their build tool.
"""
