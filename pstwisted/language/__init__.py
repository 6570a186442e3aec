"""Spec text to syntax tree to automaton. Only ``loader`` does I/O."""
