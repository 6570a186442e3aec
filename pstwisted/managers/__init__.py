"""Connection managers: each turns one party's bytes into messages, and back."""
