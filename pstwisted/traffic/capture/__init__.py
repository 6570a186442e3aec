"""From a packet capture or a HAR file to conversations: files, packets, streams, playback."""
