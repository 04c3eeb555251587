"""Methods that use the structure of a polymer."""
