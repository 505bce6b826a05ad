"""The front door: what users pass is read here, once, with errors that name cause and cure."""
