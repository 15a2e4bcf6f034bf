"""Binary and ordinal traits, which are seen through their liabilities."""
