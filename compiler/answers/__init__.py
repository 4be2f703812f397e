"""The resolver and denial: the statement of the right answer."""
