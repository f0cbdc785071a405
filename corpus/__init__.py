"""Real projects, each put through a maintainer's day under the plain tool and under its stand-in.

Run it as `./dev corpus`. `projects` is the list, and `trial` is what must hold for each.
"""
