"""jaxgmm beside its peers: `make benchmark`, or `make benchmark ONLY="singletons selection"`."""
