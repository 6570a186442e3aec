"""The monitor on the network: factory, endpoints, TLS and services."""
