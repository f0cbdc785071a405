"""Whether a stored result still holds, and where its bytes are."""
