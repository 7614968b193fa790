"""One `Adapter` for each driver. `connections` lists them, and imports no driver until it must."""
