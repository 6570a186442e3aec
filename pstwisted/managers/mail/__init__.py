"""SMTP, LMTP, POP3 and IMAP."""
