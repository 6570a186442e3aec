"""One conversation: its state, its events, and the driver that moves it."""
