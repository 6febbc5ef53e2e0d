"""From files, however they were saved, to fields and observations."""
