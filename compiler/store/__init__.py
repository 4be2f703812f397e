"""The store that every tier answers from: its layout, building and patching, and the image file."""
