"""The engine behind every default test. `engine.py` describes its steps."""
