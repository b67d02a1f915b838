"""The Laplace transform of the discounted claims, and its gradient."""
