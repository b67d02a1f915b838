"""The models that users build, and the forms in which the solvers take them."""
