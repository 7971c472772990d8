"""Read AnnData objects, networks and text files, and save and open results."""
