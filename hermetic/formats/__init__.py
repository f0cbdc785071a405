"""The build files of smaller tools, one package for each."""
