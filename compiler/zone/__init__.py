"""Names, record sets, a zone and its edits."""
