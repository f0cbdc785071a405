"""What the front ends of other tools' builds share: real paths, a project to find, tools to locate."""
