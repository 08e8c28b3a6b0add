"""`check_rule`, and the properties that it tests."""
