"""Small neural networks in NumPy, and the reward models made of them."""
