"""What a forward pass is written with: `code`, `estimate`, `raster`, MEM++ as parts, and `register_model`."""
