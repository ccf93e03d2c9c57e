"""Run one compiled kernel over a batch of any size: in chunks, on every core, or across a mesh."""
