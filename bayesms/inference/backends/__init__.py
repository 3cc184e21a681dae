"""NUTS on the kernel, the Laplace expansion, and the PyMC model."""
