"""What users wrote and stored with a release. These tests and their files are never edited.

``programs`` holds code written against a release's manual, and ``files`` what that release wrote,
with the specs that it bundled. What has ``ab88e75`` in its path is of that commit; the rest is of
commit 09646da.
"""
