"""A short tour of a real server, on a link that is made for it and removed afterwards."""
