"""The auction model, with its values, equilibrium, records and statistics."""
