"""Compiling, threads, memory, files and random bits. There is no econometrics here."""
