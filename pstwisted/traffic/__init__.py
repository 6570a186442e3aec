"""Recorded traffic: traces, captures and HAR files, read and replayed."""
