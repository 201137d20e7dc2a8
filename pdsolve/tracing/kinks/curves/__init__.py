"""Restates curves of several straight pieces, such as a table of costs or a tiered tariff, with hinges."""
