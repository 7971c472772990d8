"""Read from and write to AnnData, MuData and their backed and lazy forms."""
