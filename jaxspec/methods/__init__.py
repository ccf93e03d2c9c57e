"""A file a method, or a folder where it has parts of its own."""
