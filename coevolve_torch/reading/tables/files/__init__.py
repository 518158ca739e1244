"""From a path to bytes and text: finding files, compression, encodings and JSON."""
