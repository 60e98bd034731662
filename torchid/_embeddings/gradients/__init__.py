"""Each example's gradient, projected, under an adapter that is warmed up first."""
