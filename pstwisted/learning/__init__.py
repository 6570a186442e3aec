"""Specs from recorded traffic: drafts, fits and amendments."""
