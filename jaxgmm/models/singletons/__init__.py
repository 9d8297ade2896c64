"""Fixed effects that use singletons (Bruno, Magazzini and Stampini 2019)."""
