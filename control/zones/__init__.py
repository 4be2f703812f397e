"""What is held: zones, their journals, and applying a change."""
