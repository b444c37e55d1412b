"""Places and bytes: finding the files that the user named, and undoing compression and encodings."""
