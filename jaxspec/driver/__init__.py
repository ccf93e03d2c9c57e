"""The one loop that runs every method: batching, step cap, status, devices, derivatives."""
