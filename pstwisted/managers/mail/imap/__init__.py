"""IMAP: its commands, tags and literals."""
