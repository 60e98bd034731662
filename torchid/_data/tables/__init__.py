"""Files and data frames to rows, and back. One module for each format."""
