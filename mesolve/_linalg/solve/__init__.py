"""Linear solves with the generator of a chain that ends."""
