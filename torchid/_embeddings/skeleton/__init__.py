"""Run the model on a skeleton of the rows, and interpolate the others from their tokens."""
