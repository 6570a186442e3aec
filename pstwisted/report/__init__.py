"""Where events go: the log, files, metrics, the web page and webhooks."""
