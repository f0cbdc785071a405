"""The ninja language: a file's text to its edges, and a dyndep file's to its statements."""
