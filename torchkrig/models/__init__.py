"""One short file for each public class. ``contract.py`` has what BoTorch asks of them all."""
