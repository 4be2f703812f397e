"""What `hairpin check` finds in a zone that has loaded."""
