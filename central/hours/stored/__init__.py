"""The steps from the store's records and imports to the hours that a calculation starts from."""
