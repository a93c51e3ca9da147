"""Reading and writing single files: images, text, tables. Nothing here knows of BIDS."""
