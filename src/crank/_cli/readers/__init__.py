"""Read the files that the command is given."""
