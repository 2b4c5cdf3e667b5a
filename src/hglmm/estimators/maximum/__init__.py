"""Maximum likelihood. Start at `driver.py`."""
