"""Read text files as people, spreadsheets and other tools leave them.

networkx and igraph read edge lists too, but only of one known dialect. These readers work out the
header, the columns and the form of the communities, and name the line where they cannot.
"""
