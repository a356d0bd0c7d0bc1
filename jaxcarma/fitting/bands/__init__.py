"""A fit of several bands. `assembly` lists its stages."""
