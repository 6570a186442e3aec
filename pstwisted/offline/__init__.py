"""Tools that work on specs and traces, with no network."""
