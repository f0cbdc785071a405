"""What each path shows in the sandbox. The file server and trace checking both use it; it changes nothing."""
