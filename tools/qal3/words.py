from gateway.validation.words import advice_for, describe_entry

__all__ = ["advice_for", "describe_entry"]
