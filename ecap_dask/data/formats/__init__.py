"""The formats that X may have: telling them apart, and a reader for each."""
