"""The only code that writes or deletes in the user's folders."""
