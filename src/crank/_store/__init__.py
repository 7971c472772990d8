"""Keep results in an object, and find out later whether they still fit it."""
