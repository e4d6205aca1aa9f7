"""The search at a given time, below the trigger's threshold. `searcher.py` shows how its parts fit."""
