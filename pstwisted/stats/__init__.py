"""Statistical methods and the counts that they judge. Nothing here does I/O."""
