"""From draws to something a person reads or keeps."""
