"""People's files into checked counts: formats, encodings and layouts."""
