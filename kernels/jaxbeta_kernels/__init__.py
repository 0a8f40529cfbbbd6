"""The numerical core of jaxbeta: pure JAX functions that follow the dtype of their inputs."""
