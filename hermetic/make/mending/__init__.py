"""Changes to a hand-written makefile that declare what its rules lack, and the proof that they work."""
